# A static respgate on an empty base, run as user 65532. See docs/install.md.
FROM docker.io/library/rust:1.95-bookworm AS build
WORKDIR /source
COPY . .
RUN cargo rustc --release --locked --bin respgate -- -C target-feature=+crt-static
RUN packaging/image/fill target/release/respgate /image

FROM scratch
COPY --from=build /image/root/ /
COPY --from=build --chown=65532:65532 /image/state/ /var/lib/
# A number, so that Kubernetes can tell that it is not root.
USER 65532:65532
ENV RESPGATE_LISTEN=0.0.0.0:6380 RESPGATE_ACL_FILE=/var/lib/respgate/users.acl
EXPOSE 6380
ENTRYPOINT ["/usr/bin/respgate"]
CMD ["serve"]
