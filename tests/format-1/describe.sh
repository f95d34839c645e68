# shellcheck shell=bash
# What the fixture's `listing` says of a tree, and the raiftab that goes with it.

# usage: describe DIRECTORY
describe() (
    cd "$1" || return
    find . -mindepth 1 ! -type d -printf '%p %y %m %U:%G %n %s %T@ %l\n' -o -printf '%p %m %U:%G\n' | sed 's/ $//' | LC_ALL=C sort
    find . -type f -print0 | LC_ALL=C sort -z | xargs -0 cksum
    getfattr --dump --match - --encoding hex attributes
)

write_raiftab() {
    local level
    {
        branches d1 d2 d3 d4
        for level in 0 1 4 6 01; do rule "level-$level" $level 'stripe-unit 8K' "under /level-$level"; done
        rule unchecked 1 'width 2' 'checksum off' 'files unchecked'
        rule default 5 'stripe-unit 8K'
    } >"$RAIFTAB"
}
