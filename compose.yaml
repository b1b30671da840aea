# respgate in front of Valkey, which only the proxy can log in to. See docs/install.md.
services:
  respgate:
    build: .
    environment:
      RESPGATE_UPSTREAM: "valkey://:${VALKEY_PASSWORD:?see docs/install.md}@valkey:6379"
    volumes:
      # The folder, since ACL SAVE replaces the file.
      - ./policy:/var/lib/respgate
    ports:
      - "127.0.0.1:6380:6380"
    networks: [default, upstream]
    depends_on: [valkey]
    read_only: true
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    restart: unless-stopped

  valkey:
    image: docker.io/valkey/valkey:9.1
    # An internal network keeps other containers away, but not this machine's users.
    command: [valkey-server, --appendonly, "yes", --requirepass, "${VALKEY_PASSWORD:?see docs/install.md}"]
    volumes:
      - data:/data
    networks: [upstream]
    restart: unless-stopped

networks:
  upstream:
    internal: true

volumes:
  data:
