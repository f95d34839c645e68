# shellcheck shell=bash
# What scripts/vm and scripts/native share: their common options, and the way into the build root.

refuse() {
    echo "scripts/${0##*/}: $*" >&2
    exit 125
}

expect() { [[ $2 =~ ^($3)$ ]] || refuse "$1 takes $4, not '$2'."; }

count='[1-9][0-9]*'
disks=4 size=2G timeout=0 build=yes share='' disk_dir='' log=''
binds=()

# usage: parse_options ARGUMENT...
# The caller has `usage`, and `own_switch OPTION` and `own_option OPTION VALUE`, which fail for an
# option that is not theirs. The script and its arguments are left in $operands.
parse_options() {
    local option
    while [[ ${1:-} == -* ]]; do
        option=$1
        shift
        if [[ $option == --*=* ]]; then
            set -- "${option#*=}" "$@"
            option=${option%%=*}
        fi
        ! own_switch "$option" || continue
        case $option in
        --) break ;;
        -h | --help) usage && exit ;;
        --no-build) build='' && continue ;;
        --disks) expect "$option" "${1:-}" '[1-9]?[0-9]' 'a number below 100' && disks=$1 ;;
        --size) expect "$option" "${1:-}" "${count}[KMGTkmgt]?" 'a size such as 2G' && size=$1 ;;
        --timeout) expect "$option" "${1:-}" "0|$count" 'whole seconds' && timeout=$1 ;;
        --share) expect "$option" "${1:-}" '.+' 'a directory' && share=$1 ;;
        --disk-dir) expect "$option" "${1:-}" '.+' 'a directory' && disk_dir=$1 ;;
        --log) expect "$option" "${1:-}" '.+' 'a file' && log=$1 ;;
        *) own_option "$option" "${1:-}" || refuse "there is no option $option. See scripts/${0##*/} --help." ;;
        esac
        shift
    done
    operands=("$@")
}

bind_paths() {
    if [ -n "$share" ]; then
        [ -d "$share" ] || refuse "--share: $share is not a directory."
        binds+=(--bind "$(realpath "$share")" /run/vm/share)
    fi
    if [ -n "$disk_dir" ]; then
        mkdir -p "$disk_dir" || refuse "--disk-dir: cannot make $disk_dir."
        binds+=(--bind "$(realpath "$disk_dir")" /run/vm/disks)
    fi
    if [ -n "$log" ]; then
        true >"$log" || refuse "--log: cannot write $log."
        binds+=(--bind "$(realpath "$log")" /run/vm/console)
    fi
}

# usage: enter_build_root [NAME=VALUE]... RUNNER
enter_build_root() {
    local interactive=''
    [ -z "${RAIF_IN_BUILDROOT:-}" ] || refuse "run this on the host, not in the build root."
    bind_paths
    # The script goes in as an open file, because its path may mean nothing in the build root.
    if [ ${#operands[@]} != 0 ]; then
        [[ -r ${operands[0]} && ! -d ${operands[0]} ]] || refuse "cannot read the script ${operands[0]}."
        exec 7<"${operands[0]}"
    elif [ -t 0 ]; then
        interactive=yes
    else
        exec 7<&0
    fi
    exec "$(dirname "${BASH_SOURCE[0]}")/../buildroot" "${binds[@]}" env \
        disks="$disks" size="$(numfmt --from=iec "${size^^}")" timeout="$timeout" \
        build="$build" interactive="$interactive" "$@" "${operands[@]:1}"
}
