# shellcheck shell=bash
# Rounds of work, power cut, loss of branches and check, on one volume whose files are shared out
# among $LEVELS. A round's seed picks its operations, its length and its losses.

# shellcheck source=tests/guest/lib/power.sh
. /src/tests/guest/lib/power.sh

WORK=("$VOLUME"/{first,second,third})

# The workload's names start with a digit, which picks the level.
# A mirror is narrow, so that a loss leaves it one copy. The unit is small, so that writes span stripes.
write_raiftab_of_levels() {
    local place level lines
    {
        branches "${BRANCHES[@]}"
        for place in "${!LEVELS[@]}"; do
            level=${LEVELS[place]}
            [ "$level" = 1 ] && lines=('branch-ids d1,d3') || lines=('stripe-unit 8K')
            rule "level$level" "$level" "files [$(seq -s '' "$place" ${#LEVELS[@]} 9)]*" "${lines[@]}"
        done
        rule default 1 'branch-ids d1,d2'
    } >"$RAIFTAB"
}

new_volume_of_levels() {
    local place
    write_raiftab_of_levels
    start_afresh
    mount_volume -o create
    mkdir "${WORK[@]}"
    for place in "${!LEVELS[@]}"; do
        echo trial >"$VOLUME/$place"
        sync "$VOLUME/$place"
        assert_equal "the level of file $place" "$(file_layout "$VOLUME/$place" .level)" "${LEVELS[place]}"
    done
    unmount_volume
    detach_disks "${BRANCHES[@]}"
}

# Sets `lost` to as many disks as every level tolerates, and `steps`.
plan_round() {
    local first
    RANDOM=$1
    first=$((RANDOM % ${#BRANCHES[@]}))
    lost=("${BRANCHES[first]}")
    [ "${LEVELS[*]}" != 6 ] || lost+=("${BRANCHES[(first + 1 + RANDOM % 3) % ${#BRANCHES[@]}]}")
    steps=$((5 + RANDOM % 30))
}

# The disks that were lost last time catch up first, or else the next loss would be one too many.
work_until_the_cut() {
    mount_volume
    wait_until_healthy
    start_work "$1" "${WORK[@]}"
    eventually "the workload has done $steps steps" has_worked "$steps"
}

check_without_the_lost() {
    local disk kept=()
    for disk in "${BRANCHES[@]}"; do [[ " ${lost[*]} " == *" $disk "* ]] || kept+=("$disk"); done
    for disk in "${kept[@]}"; do attach_disk "$disk"; done
    # Two of four are no majority.
    if [ ${#lost[@]} = 1 ]; then mount_volume; else mount_volume -o degraded; fi
    check_work "${WORK[@]}" || fail "the check failed without ${lost[*]}"
    unmount_volume
    detach_disks "${kept[@]}"
}

attach_all_with_write_caches() {
    local disk
    for disk in "${BRANCHES[@]}"; do attach_with_write_cache "$disk"; done
}

# The disks stop one by one, so each order leaves other writes half done.
drop_all_writes() {
    local first=$((RANDOM % ${#BRANCHES[@]}))
    drop_writes_from_now "${BRANCHES[@]:first}" "${BRANCHES[@]:0:first}"
    unmount_volume
    restore_power "$1" "${BRANCHES[@]}"
}

cut_the_recovery() {
    attach_all_with_write_caches
    mount_volume &
    sleep "0.$((RANDOM % 5))$((RANDOM % 10))"
    drop_all_writes "$1"
}

# usage: round_of_dropped_writes SEED
# With a seed that 4 divides, the power goes again during the recovery.
round_of_dropped_writes() {
    plan_round "$1"
    attach_all_with_write_caches
    work_until_the_cut "$1"
    drop_all_writes "$1"
    (($1 % 4)) || cut_the_recovery $(($1 + 1000000))
    check_without_the_lost
}

# usage: work_until_killed SEED
work_until_killed() {
    local disk
    plan_round "$1"
    for disk in "${BRANCHES[@]}"; do attach_disk "$disk"; done
    work_until_the_cut "$1"
    cut-power
}

# usage: check_after_kill SEED
check_after_kill() {
    plan_round "$1"
    write_raiftab_of_levels
    find_disks
    check_without_the_lost
}

# usage: run_power_cuts FIRST_SEED KILLS DROPS
# A test calls this at each boot, and it returns at the last. It stops at the first failure, because
# each round starts from what the one before has left.
# shellcheck disable=SC2154 # cases.sh counts the failed cases.
run_power_cuts() {
    local first=$1 kills=$2 drops=$3 seed=$(($1 + BOOT - 1))
    if ((BOOT == 1)); then
        run_case setup new_volume_of_levels
        # shellcheck disable=SC2181 # A command that is tested directly runs without `set -e`.
        [ $? = 0 ] || { show_failure && return; }
    else
        check "levels ${LEVELS[*]}: the machine is killed, seed $((seed - 1))" check_after_kill $((seed - 1))
    fi
    if ((failed_cases == 0 && BOOT <= kills)); then
        check "levels ${LEVELS[*]}: the machine is killed, seed $seed" work_until_killed $seed
    fi
    # No more boots follow, and memory is far quicker than the host's directory.
    cp --archive "$KEPT" /tmp/kept
    KEPT=/tmp/kept
    for ((seed = first + kills; seed < first + kills + drops && failed_cases == 0; seed++)); do
        check "levels ${LEVELS[*]}: writes are dropped, seed $seed" round_of_dropped_writes $seed
    done
}
