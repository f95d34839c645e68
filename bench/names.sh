# shellcheck shell=bash
# What changes of names cost.

# shellcheck source=bench/measure.sh
. "$(dirname "${BASH_SOURCE[0]}")/measure.sh"

replace_often() {
    timed env --chdir "$MOUNT" "$WORK/replace" table 2000
    and_sync
    record_instructions
}

workload_replace() {
    set_up "$1"
    [ -e "$WORK/replace" ] || cc -O2 -o "$WORK/replace" "$(dirname "${BASH_SOURCE[0]}")/replace.c"
    printf '/dev/disk%s /mnt/disk ext4 rw,relatime 0 0\n' {1..20} >"$MOUNT/table"
    repeatedly replace_often
}
