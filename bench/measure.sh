# shellcheck shell=bash
# Ways to take a sample. Where the clock counts instructions, a microsecond is a thousand of them.

# shellcheck source=bench/peers.sh
. "$(dirname "${BASH_SOURCE[0]}")/peers.sh"

# bench/run sets these.
workload='' series='' repeats=0 profile=no
profiler=''

# usage: record EXPRESSION [WORKLOAD]
record() {
    [ "$round" = 0 ] || printf '%s\t%s\t%s\n' "${2:-$workload}" "$series" "$(awk "BEGIN { print $1 }")"
}

# Runs a step once to warm up, and then once for each sample.
repeatedly() {
    for ((round = 0; round <= repeats; round++)); do
        ((round != 1)) || start_profile
        "$@"
    done
}

# For what is too long to repeat, and varies little.
once() {
    round=1
    start_profile
    "$@"
}

start_profile() {
    [ "$profile" = yes ] || return 0
    rm -f "$WORK/profiling"
    # perf takes a while to start, and runs its command only once it is sampling.
    perf record --quiet --all-cpus --event cpu-clock --freq 2000 --no-buildid --output "$WORK/perf.data" \
        sh -c "touch $WORK/profiling && exec sleep infinity" &
    profiler=$!
    until [ -e "$WORK/profiling" ]; do sleep 0.1; done
}

show_profile() {
    [ -n "$profiler" ] || return 0
    kill "$profiler"
    wait "$profiler" || true
    profiler=''
    perf report --stdio --quiet --input "$WORK/perf.data" --sort comm,dso --percent-limit 1
    perf report --stdio --quiet --input "$WORK/perf.data" --sort dso,symbol --percent-limit 0.4 | cut -c -200
}

# Leaves a command's microseconds in `took`.
timed() {
    local start=${EPOCHREALTIME/[.,]/}
    "$@" >&2
    took=$((${EPOCHREALTIME/[.,]/} - start))
}

# Leaves fio's own microseconds in `took`, which spares its start-up, and its KiB in `moved`.
timed_fio() {
    local fields
    IFS=';' read -ra fields < <(fio --name data --filename "$MOUNT/data" --output-format terse --thread \
        --group_reporting --fallocate none --invalidate 0 --disable_lat 1 --disable_clat 1 --disable_slat 1 "$@")
    [ "${fields[4]:-}" = 0 ] || { echo "fio failed on $series" >&2 && return 1; }
    moved=$((fields[5] + fields[46])) took=$(((fields[8] + fields[49]) * 1000))
}

# mergerfs passes no syncfs on, so its branches are synced too.
sync_volume() {
    sync --file-system "$MOUNT"
    [ "$series" != mergerfs ] || sync --file-system "$WORK"/d*
}

# Adds the time of a sync to `took`.
and_sync() {
    local before=$took
    timed sync_volume
    took=$((took + before))
}

empty_caches() {
    sync_volume
    echo 3 >/proc/sys/vm/drop_caches
    # Reading fio in again would count as the file's.
    fio --version >/dev/null
}

# usage: kib_of MEMINFO_FIELD...
kib_of() { awk -v wanted=" $* " 'index(wanted, " " substr($1, 1, length($1) - 1) " ") { sum += $2 } END { print sum }' /proc/meminfo; }

# usage: written_mib DISK
written_mib() { awk '{ print $7 / 2048 }' "/sys/class/block/${1##*/}/stat"; }

# usage: write_data MIB
write_data() {
    rm -f "$MOUNT/data"
    sync_volume
    timed_fio --rw write --bs 1M --size "$1M" --end_fsync 1
    and_sync
}

read_data() {
    empty_caches
    timed_fio --rw read --bs 1M
}

# Leaves the number of its files in `files`.
# shellcheck disable=SC2034
pack_tree() { files=$(tar --create --verbose --file "$WORK/tree.tar" --directory /usr include | grep -vc '/$'); }

record_instructions() { record "$took / 1000"; }

record_rate() { record "$moved / 1024 / $took * 1e6"; }
