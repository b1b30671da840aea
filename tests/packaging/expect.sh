# shellcheck shell=bash
# Sourced by the tests of the packages.
set -euo pipefail
failures=0
patience=60

# Arguments: what is expected, a glob for the output, and the command. If that fails, "exit N: " goes first.
expect() {
    local output
    output=$("${@:3}" 2>&1) || output="exit $?: $output"
    # shellcheck disable=SC2053
    if [[ $output == $2 && ($output != "exit "* || $2 == "exit "*) ]]; then
        echo "ok: $1"
    else
        printf 'FAILED: %s\nexpected: %s\nfound: %s\n' "$1" "$2" "$output"
        failures=$((failures + 1))
        # The later ones often fail with it.
        patience=3
    fi
}

# The same, once the command has had time to get there.
eventually() {
    local deadline=$((SECONDS + patience))
    until [[ $(expect "$@") == ok:* ]] || ((SECONDS > deadline)); do
        sleep 0.1
    done
    expect "$@"
}

# Arguments: a user, whose password is its name and "-secret", and a request.
as() {
    redis-cli -p "${port:-6380}" --no-auth-warning --user "$1" --pass "$1-secret" "${@:2}"
}

admin_rule() {
    local hash
    hash=$(printf admin-secret | sha256sum)
    echo "user admin on #${hash%% *} ~* &* +@all"
}

# The arguments are a client of the upstream.
does_the_main_job() {
    expect "the administrator adds a user" OK as admin ACL SETUSER shop on '>shop-secret' '~shop:*' +@all
    eventually "the user writes its key" OK as shop SET shop:visits 7
    expect "the upstream has it" 7 "$@" GET shop:visits
    expect "another key is refused" 'NOPERM*' as shop GET blog:visits
    expect "ACL SAVE works" OK as admin ACL SAVE
}

finish() {
    ((failures == 0)) || exit 1
    echo "all passed"
}
