# shellcheck shell=bash
# Installs and upgrades the tarball as docs/install.md says. See scripts/check-package.
# shellcheck source=tests/packaging/expect.sh
source /tests/expect.sh
trap '(($? == 0)) || journalctl --no-pager --lines 20 --unit respgate' EXIT

install_tarball() {
    tar -xf /work/respgate-*-linux.tar.gz -C /usr/local --strip-components 1 --keep-directory-symlink --no-overwrite-dir
    /usr/local/share/respgate/setup
    systemctl daemon-reload
}

install_tarball
expect "the tarball's secrets are private" $'600\n600' stat -c %a /etc/respgate.env /var/lib/respgate/users.acl
systemctl --quiet enable --now respgate
eventually "as shipped, it asks for a login" 'NOAUTH*' redis-cli -p 6380 PING
admin_rule >>/var/lib/respgate/users.acl
eventually "an edit of the policy is in force" PONG as admin PING
does_the_main_job redis-cli

sed -i 's/:6380$/:7000/' /etc/respgate.env
install_tarball
systemctl restart respgate
port=7000
eventually "an upgrade keeps the settings and the saved user" 7 as shop GET shop:visits
finish
