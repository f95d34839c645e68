# shellcheck shell=bash
# Named cases, each reported in a line that tests/run counts.

set -u

wanted_cases=${1:-}
full=${2:-}
failed_cases=0
# After a native run, tests/run asks for those cases alone that it has left to the test machine.
[ "${3:-}" = machine-cases ] && only_machine_cases=yes || only_machine_cases=''
needs_machine=''

is_wanted() { [[ $1 == *"$wanted_cases"* && (-z $only_machine_cases || -n $needs_machine) ]]; }

# usage: check NAME COMMAND [ARGUMENT]...
# The case fails at its first failing command. It runs in a subshell, so it leaves mounts and files
# to later cases, but no variables.
check() {
    is_wanted "$1" || return 0
    [[ -z ${NATIVE:-} || -z $needs_machine ]] || { echo "AWAY $1" && return; }
    local start=${EPOCHREALTIME/./} verdict=PASS limit
    : >/run/case.limits
    run_case "$@"
    # shellcheck disable=SC2181 # A command that is tested directly runs without `set -e`.
    [ $? = 0 ] || verdict=FAIL
    local tenths=$(((${EPOCHREALTIME/./} - start) / 100000))
    printf '%s %4d.%d s  %s\n' $verdict $((tenths / 10)) $((tenths % 10)) "$1"
    while read -r limit; do echo "LIMIT $1: FUSE lacks $limit"; done </run/case.limits
    [ $verdict = PASS ] || show_failure
}

# The same for a case that CI has no time for. It runs with FULL=1.
check_if_full() {
    if [ -n "$full" ]; then
        check "$@"
    elif [ -z "$only_machine_cases" ] && is_wanted "$1"; then
        echo "LONG $1"
    fi
}

# usage: in_machine check|check_if_full|... ARGUMENT...
# For a case that needs the test machine's kernel or clock. It must not depend on earlier cases.
in_machine() {
    local needs_machine=yes
    "$@"
}

# usage: on_module check|check_if_full|... ARGUMENT...
# For a case about the module itself, such as unloading it.
on_module() { is_fuse || "$@"; }

# usage: fuse_lacks FEATURE
# Succeeds on FUSE, and has the case reported with this limit. Only for what the kernel cannot pass on
# to a server.
fuse_lacks() { is_fuse && { grep -qxF "$1" /run/case.limits || echo "$1" >>/run/case.limits; }; }

run_case() (
    echo "case: $1" >>/dev/kmsg
    exec &>/run/case.log
    set -eE -o pipefail
    shopt -s inherit_errexit
    trap 'fail "status $? from: $BASH_COMMAND"' ERR
    "${@:2}"
)

show_failure() {
    failed_cases=$((failed_cases + 1))
    tail -n 40 /run/case.log | sed 's/^/    /'
    dmesg --notime | tac | sed '/^case: /Q' | tac | grep -i raif | tail -n 10 | sed 's/^/    kernel: /'
}

# Ends the case with a message and the calls that led here.
fail() {
    local frame
    echo "$*" >&2
    for ((frame = 1; frame < ${#FUNCNAME[@]}; frame++)); do
        [ "${FUNCNAME[frame]}" != run_case ] || break
        echo "  in ${FUNCNAME[frame]}, ${BASH_SOURCE[frame]##*/} line ${BASH_LINENO[frame - 1]}" >&2
    done
    exit 1
}

unload() {
    unmount_all_volumes
    eventually "every FUSE server has ended" has_no_servers
    [ ! -d /sys/module/raif ] || [ -n "${NATIVE:-}" ] || rmmod raif
}

# Unloading shows what the cases leaked: the kernel reports busy inodes and caches still in use.
finish() {
    run_case unload unload
    # shellcheck disable=SC2181 # As above.
    if [ $? != 0 ]; then
        echo "FAIL    0.0 s  nothing is left running or loaded afterwards"
        show_failure
    fi
    [ $failed_cases = 0 ]
}
