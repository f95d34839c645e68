# shellcheck shell=bash
# Scrubs and rebuilds on hard disks, alone and beside a program.

# shellcheck source=bench/harddisk/files.sh
. "$(dirname "${BASH_SOURCE[0]}")/files.sh"

FILM_MIB=512 FILMS=4
# For a job alone, as much as the machine's memory holds: starting and ending take half a second.
LONG_FILM_MIB=1280

# usage: set_up_films MIB
set_up_films() {
    local number
    set_up_on_hard_disks raif5
    for ((number = 1; number <= FILMS; number++)); do write_file "film$number:$1"; done
    mount_cold
}

run_idle() { sleep $((10 * SLOWDOWN)); }

run_scrub() { raifctl scrub "$MOUNT" &>/dev/null; }

run_rebuild() { raifctl replace "$MOUNT" "$lost" &>/dev/null; }

run_write() { write_file new:$((FILMS * FILM_MIB)); }

prepare_rebuild() {
    lose_disk raif5
    put_in_new_disk
    settle
}

# Each disk has to read or write its share of the films.
measure_jobs() {
    local share=$((FILMS * LONG_FILM_MIB / 3))
    if [ "$series" = disk ]; then
        new_hard_disks 1
        record_speed disk-scrub 256 bare_disk 256 if
        record_speed disk-rebuild 256 bare_disk 256 of
        return
    fi
    set_up_films $LONG_FILM_MIB
    record_speed disk-scrub $share run_scrub
    prepare_rebuild
    record_speed disk-rebuild $share run_rebuild
}

workload_disk_scrub() { each_round measure_jobs; }

# Reads a MiB anywhere in the films, then rests for 20 ms, and so on until `stop_reader`.
start_reader() {
    rm -f "$WORK"/{stop,waits}
    perl -MFcntl -MTime::HiRes=time,sleep -e 'my ($stop, $rest, $mib, $seed, @paths) = @ARGV;
        my @files = map { sysopen my $file, $_, O_RDONLY | O_DIRECT or die "$_: $!\n"; $file } @paths;
        srand $seed;
        $| = 1;
        until (-e $stop) {
            my ($file, $start) = ($files[rand @files], time);
            sysseek $file, int(rand $mib) << 20, 0;
            sysread($file, my $bytes, 1 << 20) == 1 << 20 or die "read: $!\n";
            print time - $start, "\n";
            sleep $rest / 1000;
        }' "$WORK/stop" $((20 * SLOWDOWN)) $FILM_MIB "$round" "$MOUNT"/film* >"$WORK/waits" &
    reader=$!
    until [ -s "$WORK/waits" ]; do sleep 0.1; done
}

stop_reader() {
    touch "$WORK/stop"
    wait "$reader"
    sort --numeric-sort "$WORK/waits" | awk -v slowdown=$SLOWDOWN '{ ms[NR] = $1 * 1000 / slowdown } END {
        printf "%d reads: median %.1f ms, 90%% %.1f, longest %.1f\n", NR, ms[int(NR / 2)], ms[int(NR * 0.9)], ms[NR] >"/dev/stderr"
        print ms[int(NR * 0.99 + 0.99)] }' >"$WORK/percentile"
    record "$(<"$WORK/percentile")" disk-latency
}

# usage: prepare_for idle|scrub|rebuild|write
prepare_for() {
    rm -f "$MOUNT/new"
    mount_cold
    [ "$1" != rebuild ] || prepare_rebuild
}

measure_latency() {
    local alone
    set_up_films $FILM_MIB
    prepare_for "$series"
    on_hard_disks alone "run_$series"
    alone=$seconds
    prepare_for "$series"
    start_reader
    on_hard_disks beside "run_$series"
    stop_reader
    record "$alone / $seconds" disk-job-share
}

workload_disk_latency() { each_round measure_latency; }
