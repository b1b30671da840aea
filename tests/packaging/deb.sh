# shellcheck shell=bash
# The life of the Debian package: install, use, upgrade, remove, install again, purge. See scripts/check-package.
# shellcheck source=tests/packaging/expect.sh
source /tests/expect.sh
trap '(($? == 0)) || journalctl --no-pager --lines 20 --unit respgate' EXIT

policy=/var/lib/respgate/users.acl
main_pid() { systemctl show --value --property MainPID respgate; }
modes() { stat --printf '%U:%G:%a ' "$@"; }
leftovers() { find /etc /usr /var -name '*respgate*' "$@"; }

listening() {
    awk '$4 == "0A" { print $2 }' /proc/net/tcp* | grep ":$(printf %04X "$1")"
}

expect "it installs" "*Creating user 'respgate'*." dpkg --install /work/respgate_*.deb
expect "its files are whole" '' dpkg --verify respgate
expect "it waits to be enabled" 'exit 1: disabled' systemctl is-enabled respgate
expect "it waits to be started" 0 main_pid
expect "its user cannot log in" 'respgate:x:???:*/nologin' getent passwd respgate
expect "secrets are private" 'root:root:600 root:respgate:750 respgate:respgate:700 respgate:respgate:600 ' \
    modes /etc/respgate.env /etc/respgate /var/lib/respgate $policy
expect "systemd finds no fault in the units" '' systemd-analyze verify --man=no respgate.service respgate.socket
expect "the man page has the flags" '*upstream?-timeout*' zcat /usr/share/man/man1/respgate-serve.1.gz
# shellcheck disable=SC2016
expect "bash completes the flags" --upstream-timeout bash -c 'source /usr/share/bash-completion/completions/respgate
    COMP_WORDS=(respgate serve --upstream-ti) COMP_CWORD=2; _respgate respgate --upstream-ti serve; echo $COMPREPLY'
expect "the alert rules and the dashboard are there" '*alerts.yml*dashboard.json' ls /usr/share/doc/respgate/monitoring
expect "the notices name the crates" '*rustls-*Apache License*' cat /usr/share/doc/respgate/third-party-notices

systemctl --quiet enable --now respgate
eventually "as shipped, it asks for a login" 'NOAUTH*' redis-cli -p 6380 PING
expect "the default user is off" 'WRONGPASS*' redis-cli -p 6380 AUTH default ''
expect "no user has a password" 'user default off' grep '^[^#]' $policy
expect "it listens on 127.0.0.1 alone" 0100007F:18EC listening 6380
expect "it does not run as root" respgate stat -c %U "/proc/$(main_pid)"

admin_rule >>$policy
eventually "an edit of the policy is in force" PONG as admin PING
does_the_main_job redis-cli
expect "the saved policy is private" 'respgate:respgate:600 ' modes $policy

redis-cli CONFIG SET requirepass upstream-secret >/dev/null
echo upstream-secret | install -g respgate -m 640 /dev/stdin /etc/respgate/upstream.pass
sed -i 's/:6380$/:7000/; s/^#\(RESPGATE_UPSTREAM_PASSWORD_FILE\)/\1/' /etc/respgate.env
echo RESPGATE_AUDIT_LOG=/var/log/respgate/audit.log >>/etc/respgate.env
systemctl restart respgate
port=7000
eventually "it takes a new port and a password file" 7 as shop GET shop:visits
mv /var/log/respgate/audit.log{,.1}
systemctl reload respgate
eventually "a reload opens a new audit log" 'respgate:respgate:600 ' modes /var/log/respgate/audit.log

dpkg-deb --raw-extract /work/respgate_*.deb /tmp/next
sed -i 's/^Version: .*/&+next/' /tmp/next/DEBIAN/control
dpkg-deb -Znone --build /tmp/next /tmp/next.deb >/dev/null
sha256sum /etc/respgate.env $policy >/tmp/sums
before=$(main_pid)
expect "it upgrades" '*Setting up respgate (*+next) ...' dpkg --install /tmp/next.deb
expect "the upgrade restarts it" "!($before|0)" main_pid
expect "the settings and the policy are kept" '' sha256sum --check --quiet /tmp/sums
eventually "the saved user goes on" 7 as shop GET shop:visits

systemctl stop respgate
expect "an upgrade does not start it" '*Setting up respgate*...' dpkg --install /tmp/next.deb
expect "it is still stopped" 0 main_pid
systemctl --quiet enable --now respgate.socket
port=6380
expect "the socket is on 127.0.0.1 alone" 0100007F:18EC listening 6380
expect "a client of the socket starts it" 7 as shop GET shop:visits
before=$(main_pid)
systemctl restart --no-block respgate
for _ in {1..40}; do (: <>/dev/tcp/127.0.0.1/6380) 2>&1 || true; sleep 0.02; done >/tmp/refused
expect "a restart refuses no connection" '' cat /tmp/refused
eventually "and replaces the process" "!($before|0)" main_pid
expect "whose clients are served" 7 as shop GET shop:visits

expect "it is removed" '*Removing respgate*...' dpkg --remove respgate
expect "the service and the socket are stopped" 'exit 1: ' eval 'listening 6380 || listening 7000'
expect "the settings and the policy are still kept" '' sha256sum --check --quiet /tmp/sums
expect "it installs again" '*Setting up respgate*...' dpkg --install /tmp/next.deb
systemctl start respgate.socket
expect "the saved user is back" 7 as shop GET shop:visits

expect "it is purged" '*Purging configuration files for respgate*' dpkg --purge respgate
expect "only the operator's own files are left" /etc/respgate leftovers
expect "the password file is whole" upstream-secret cat /etc/respgate/upstream.pass
finish
