# shellcheck shell=bash
# shellcheck disable=SC2154 # tools.sh, which is sourced first, sets the folders.
# Boots a small Debian with systemd and Redis. It has no network but its own loopback, and what it
# writes is gone when it stops.

debian_root=$RESPGATE_TOOLS/debian-root

# Runs systemd-nspawn with a control group and a /run of its own, so that this machine needs no systemd.
nspawn() {
    # shellcheck disable=SC2016
    unshare --mount bash -euc '
        mount -t tmpfs tmpfs /run
        mkdir /run/groups
        mount -t cgroup2 cgroup2 /run/groups
        group=/run/groups$(sed -n "s/^0:://p" /proc/self/cgroup)/respgate-check-$$
        mkdir "$group"
        trap "find $group -type d -delete" EXIT
        (
            echo $BASHPID >"$group/cgroup.procs"
            exec unshare --cgroup --pid --mount-proc --kill-child \
                sh -ec "mount -t cgroup2 cgroup2 /sys/fs/cgroup; exec \"\$@\"" - "$@"
        )' - "$bin/systemd-nspawn" --quiet --register=no --keep-unit --private-network \
        --link-journal=no --machine=respgate-check "$@"
}

# Installs the packages into a folder under the tools, once.
provide_debian_root() {
    [[ ! -e $debian_root ]] || return 0
    local root=$debian_root.new folder archive
    local -a packages
    echo "Getting a small Debian" >&2
    update_apt systemd
    mapfile -t packages < <(private_apt install --simulate --no-install-recommends -o Dir::State::status=/dev/null \
        '?essential' usr-is-merged mawk systemd redis-server | sed -n 's/^Inst \([^ ]*\) .*/\1/p')
    rm -rf "$root"
    mkdir -p "$root/archives"
    for folder in bin sbin lib lib64; do
        mkdir -p "$root/usr/$folder"
        ln -s "usr/$folder" "$root/$folder"
    done
    (cd "$root/archives" && private_apt download "${packages[@]}") || die "cannot download Debian's packages"
    for archive in "$root"/archives/*.deb; do
        dpkg-deb --fsys-tarfile "$archive" | tar --extract --keep-directory-symlink --directory "$root"
    done
    ln -s mawk "$root/usr/bin/awk"
    cp "$root/usr/share/base-passwd/passwd.master" "$root/etc/passwd"
    cp "$root/usr/share/base-passwd/group.master" "$root/etc/group"
    nspawn --directory "$root" --console=pipe --setenv DEBIAN_FRONTEND=noninteractive sh -ec '
        dpkg --force-depends --force-unsafe-io --install /archives/base-passwd_*
        dpkg --force-depends --force-unsafe-io --force-confnew --unpack /archives/*
        dpkg --force-confnew --configure --pending
        rm -r /archives' </dev/null >"$root.log" 2>&1 || die "cannot set up Debian: $(tail "$root.log")"
    rm "$root.log"
    mv "$root" "$debian_root"
}

# Boots it, runs a script of tests/packaging with a folder as /work, and stops it.
in_container() {
    local script=$1 work=$2
    cat >"$work/check.service" <<END
[Unit]
Wants=multi-user.target
After=multi-user.target
SuccessAction=exit-force
FailureAction=exit-force
[Service]
Type=oneshot
TimeoutStartSec=600
ExecStart=bash /tests/$script
StandardOutput=append:/work/log
END
    : >"$work/log"
    nspawn --directory "$debian_root" --volatile=overlay --console=read-only --bind "$work:/work" \
        --bind-ro "$repository/tests/packaging:/tests" \
        --bind-ro "$work/check.service:/etc/systemd/system/check.service" \
        --boot systemd.unit=check.service </dev/null >"$work/console" 2>&1 || true
    cat "$work/log"
    [[ $(tail -n 1 "$work/log") == "all passed" ]] || die "$script failed. The console: $(tail "$work/console")"
}
