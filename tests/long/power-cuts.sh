#!/usr/bin/env bash
# The guest's side of scripts/power-cuts.
#
# usage: power-cuts.sh '' FIRST_SEED KILLS DROPS LEVEL...

# shellcheck source=tests/guest/lib/all.sh
. /src/tests/guest/lib/all.sh
# shellcheck source=tests/guest/lib/cuts.sh
. /src/tests/guest/lib/cuts.sh

LEVELS=("${@:5}")
run_power_cuts "$2" "$3" "$4"
power_tallies
finish
