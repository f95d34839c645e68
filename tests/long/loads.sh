# shellcheck shell=bash
# The programs that load the volume in stress-fuse.sh, and the checks of what they leave. Each works in
# turns, and touches its file in /run/turns after each.
# shellcheck disable=SC2154 # stress-fuse.sh sets the seed and the round.

LEVELS=(0 1 4 5 6 01)
FSX_MODES=('' '-c 20' '-f' '-Z -R -W' '-A -Z -R -W' '-U -e 1')
JOBS=(scrub apply rebalance)
loads=()

tally() { echo "$1 ${2:-1}" >>/run/tallies; }

# usage: repeat NAME COMMAND [ARGUMENT]...
# Once the server is killed, errors are expected. Wrong bytes never are.
repeat() {
    local turn
    for ((turn = 1; ; turn++)); do
        RANDOM=$(cksum <<<"$seed $round $1 $turn" | cut -d ' ' -f 1)
        # As a job, because a command that is tested directly runs without `set -e`.
        "${@:2}" $turn &>"/run/logs/$1" &
        wait $! || break
        touch "/run/turns/$1"
    done
    [ ! -e /run/killed ] || grep -q 'BAD DATA' "/run/logs/$1" || return 0
    { echo "$1 failed in turn $turn of round $round:" && head -n 12 "/run/logs/$1"; } >>/run/failed
    cp "/run/logs/$1" "$SHARE/$1.log"
}

# usage: remember FILE
# The checksum comes from the cache, so that it does not rest on what the sync has stored.
remember() {
    cksum "$1" >"/run/known/.${1##*/}"
    sync "$1"
    mv "/run/known/"{.,}"${1##*/}"
}

# usage: run_fsx LEVEL TURN
# The files of the last two turns stay, with known contents.
run_fsx() {
    local name=fsx-$1-$(($2 % 3)) mode
    read -ra mode <<<"${FSX_MODES[RANDOM % ${#FSX_MODES[@]}]}"
    rm -f "/run/known/$name"
    "$SHARE/fsx" -q -N 500 -S $((RANDOM + 1)) -l 2000000 -P "$SHARE/fsx-logs" "${mode[@]}" "$VOLUME/level$1/$name"
    remember "$VOLUME/level$1/$name"
    tally 'fsx operations' 500
}

# fsstress goes on after any error, so its log is searched for those that no operation may get here:
# EIO, ENOMEM, EROFS, ENOTCONN and EUCLEAN. Its sync(2) would reach the host's file systems.
run_fsstress() {
    local level=${LEVELS[RANDOM % ${#LEVELS[@]}]}
    local directory=$VOLUME/level$level/fsstress
    rm -rf "$directory"
    "$SHARE/fsstress" -v -p 8 -n 150 -s $RANDOM -f sync=0 -d "$directory" >/run/fsstress.log
    if grep -aE ' (5|12|30|107|117|Bus error)$' /run/fsstress.log; then return 1; fi
    tally 'fsstress operations' 1200
}

# usage: run_powercut LEVEL TURN
# It has one turn, which lasts until the kill, and prints a dot for each step.
run_powercut() {
    powercut work "$VOLUME/level$1/synced" "/run/records/$1" $RANDOM >"/run/turns/powercut-$1"
}

# A pin gives the files of a directory another level, also those that are in use.
run_job() {
    local job=${JOBS[RANDOM % ${#JOBS[@]}]} status=0 command
    command=("$job" "$VOLUME")
    if [[ $job == apply ]] && ((RANDOM % 4)); then
        command=(set --yes "$VOLUME/level${LEVELS[RANDOM % ${#LEVELS[@]}]}" "level${LEVELS[RANDOM % ${#LEVELS[@]}]}")
    fi
    timeout --foreground 30 raifctl "${command[@]}" || status=$?
    case $status in
    0) tally "$job jobs finished" ;;
    # It may stall, or leave files out, while a branch is away.
    1) tally "$job jobs incomplete" ;;
    # New files can come faster than a job gets through them.
    124)
        raifctl cancel "$VOLUME" || [ $? = 1 ]
        tally "$job jobs cancelled"
        ;;
    *) return 1 ;;
    esac
    sleep 1
}

# Each in a process group of its own, so that it can be ended with all its children.
start_load() {
    touch "/run/turns/$1"
    set -m
    (set +m && repeat "$@") &
    set +m
    loads+=($!)
}

start_loads() {
    local level
    for level in "${LEVELS[@]}"; do
        start_load "fsx-$level" run_fsx "$level"
        start_load "powercut-$level" run_powercut "$level"
    done
    start_load fsstress run_fsstress
    start_load jobs run_job
}

end_loads() {
    kill -KILL -- "${loads[@]/#/-}" 2>/dev/null || true
    wait "${loads[@]}" 2>/dev/null || true
    loads=()
    rm /run/turns/*
}

make_directories() {
    local level number
    mkdir /run/{turns,logs,known,records} "$SHARE/fsx-logs"
    for level in "${LEVELS[@]}"; do
        mkdir -p "$VOLUME/level$level/synced" "/run/records/$level"
        for number in 1 2 3; do
            head --bytes $((number * 700001)) /dev/urandom >"$VOLUME/level$level/old-$level-$number"
            remember "$VOLUME/level$level/old-$level-$number"
        done
        assert_equal "the level of a file" "$(file_layout "$VOLUME/level$level/old-$level-1" .level)" "$level"
    done
}

check_what_was_left() {
    local level expected operations synced
    for level in "${LEVELS[@]}"; do
        powercut check "$VOLUME/level$level/synced" "/run/records/$level" >/run/checked
        read -r operations _ synced _ </run/checked
        tally 'journalled operations' "$operations"
        tally 'synced blocks checked' "$synced"
    done
    expected=$(cat /run/known/*)
    assert_same_lines "the checksums of synced files" "$(cut -d ' ' -f 3 <<<"$expected" | xargs cksum)" "$expected"
    tally 'whole files checked' "$(wc -l <<<"$expected")"
    # Nothing is known of the other files, but that they must be readable.
    checksums >/dev/null
}

checksums() { find "$VOLUME" -type f -exec cksum {} + | sort; }
