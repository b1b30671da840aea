# shellcheck shell=bash
# The image and the compose file. See scripts/check-image.
# shellcheck source=tests/packaging/expect.sh
source tests/packaging/expect.sh
work=$1
trap '(($? == 0)) || tail "$work"/*.log' EXIT
ip link set lo up
for folder in /run /var/lib /var/cache; do
    mount -t tmpfs tmpfs "$folder"
done
# buildah gives a container copies of these two, whatever is mounted in their place.
echo "127.0.0.1 valkey" >"$work/hosts"
echo "nameserver 127.0.0.11" >"$work/resolv.conf"
for file in hosts resolv.conf; do
    target=$(realpath -m "/etc/$file")
    [[ $target != /run/* ]] || install -D /dev/null "$target"
    mount --bind "$work/$file" "$target"
done

# buildah starts itself anew without LD_LIBRARY_PATH, so the loader must know the libraries that were unpacked for it.
/sbin/ldconfig -X -C "$work/ld.so.cache" "$RESPGATE_TOOLS"/debian/{,usr/}lib/"$(uname -m)"-linux-gnu 2>"$work/ldconfig.log"
mount --bind "$work/ld.so.cache" /etc/ld.so.cache

export BUILDAH_ISOLATION=chroot STORAGE_DRIVER=vfs
echo '{"default": [{"type": "insecureAcceptAnything"}]}' >"$work/trust.json"
buildah build --signature-policy "$work/trust.json" --pull-never --build-context "build=$work/build" \
    --tag respgate . >"$work/build.log" 2>&1
container=$(buildah from --signature-policy "$work/trust.json" --pull-never respgate)
read -ra entrypoint <<<"$(buildah inspect --type image \
    --format '{{range .OCIv1.Config.Entrypoint}}{{.}} {{end}}{{range .OCIv1.Config.Cmd}}{{.}} {{end}}' respgate)"

: >"$work/empty"
compose() { docker-compose --file compose.yaml --env-file "$work/empty" config; }
expect "compose wants a password" 'exit 1: *docs/install.md*' compose
settings=$(VALKEY_PASSWORD=upstream-secret compose)
upstream=$(sed -n 's/^ *RESPGATE_UPSTREAM: //p' <<<"$settings")
mapfile -t valkey_flags < <(sed -n '/- valkey-server/,/:/s/^ *- //p' <<<"$settings" | tail -n +2 | tr -d "\"'")
valkey-9.1 --dir "$work" "${valkey_flags[@]}" >"$work/valkey.log" &
eventually "Valkey wants a password" 'NOAUTH*' redis-cli PING
valkey=(redis-cli --no-auth-warning --pass upstream-secret)

# The arguments are flags of `buildah run`.
start() {
    buildah run --network host --cap-drop all --env "RESPGATE_UPSTREAM=$upstream" "$@" \
        "$container" -- "${entrypoint[@]}" >"$work/respgate.log" 2>&1 &
    running=$!
    eventually "it asks for a login" 'NOAUTH*' redis-cli -p 6380 PING
    pid=$(grep -lx respgate /proc/[0-9]*/comm | cut -d / -f 3)
}

stop() {
    local status=0
    kill "$pid"
    wait "$running" || status=$?
    expect "SIGTERM ends it cleanly" 0 echo "$status"
}

echo "With the image's own policy, and the upstream's name in /etc/hosts"
start
state=/proc/$pid/root/var/lib/respgate
expect "it runs as 65532, with no capability" $'*Uid:\t65532\t65532*CapEff:\t0000000000000000*' cat "/proc/$pid/status"
expect "it owns its policy and nothing else" "$state"$'\n'"$state/users.acl" \
    find "/proc/$pid/root/"{etc,usr,var} -uid 65532
expect "the policy is private" $'700\n600' stat -c %a "$state" "$state/users.acl"
expect "no user has a password" 'user default off' grep '^[^#]' "$state/users.acl"
admin_rule >>"$state/users.acl"
eventually "an edit of the policy is in force" PONG as admin PING
does_the_main_job "${valkey[@]}"
stop

echo "With compose's policy folder, and the upstream's name in DNS, at the address where Docker answers"
"${valkey[@]}" FLUSHALL >/dev/null
: >"$work/hosts"
dnsmasq --no-daemon --conf-file=/dev/null --no-resolv --no-hosts --bind-interfaces --listen-address 127.0.0.11 \
    --address /valkey/127.0.0.1 --local /valkey/ 2>"$work/dns.log" &
install -d -o 65532 -m 700 "$work/policy"
{ cat packaging/users.acl && admin_rule; } | install -o 65532 -m 600 /dev/stdin "$work/policy/users.acl"
start --volume "$work/policy:/var/lib/respgate"
expect "only DNS has the name" 'exit 1: ' grep valkey "/proc/$pid/root/etc/hosts"
does_the_main_job "${valkey[@]}"
stop
expect "the saved user is in the folder" 'user shop on*' grep shop "$work/policy/users.acl"
finish
