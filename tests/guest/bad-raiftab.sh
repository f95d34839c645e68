#!/usr/bin/env bash
# A wrong raiftab is refused in the same words by mount and by lint, and nothing is written.
# seconds: 35
# ci: module fuse

# shellcheck source=tests/guest/lib/all.sh
. /src/tests/guest/lib/all.sh

# Lines 1 to 8 are the branches, so the first rule starts on line 9.
with_branches() { branches d1 d2 d3 d4 && printf '%s\n' "$@"; }

with_rule() { with_branches "$(rule default "$@")"; }

with_fifth_branch() { with_branches "raif-branch $1" "branch $2" "$(rule default 5)"; }

after_line() { echo "$1" && with_rule 5; }

too_many_branches() {
    mkdir -p /tmp/many/{1..65}
    local number
    for number in {1..65}; do printf '%s\n' "raif-branch b$number" "branch /tmp/many/$number"; done
    rule default 0
}

too_many_rules() {
    with_rule 5
    printf 'raif-rule r%d\nraif-level 0\nfiles .x\n' {1..1024}
}

too_long() { with_rule 5 && head -c 1M /dev/zero | tr '\0' '\n'; }

through_symlink() { ln -sfn /branch/d1 /tmp/alias && with_fifth_branch alias "/tmp/alias$1"; }

as_utf16() { with_rule 5 | iconv -t "$1"; }

# usage: refused LINE PART COMMAND [ARGUMENT]...
# The command prints the raiftab. LINE is a pattern, and the message must contain PART.
refused() {
    local line=$1 part=$2 message
    [ -d /branch ] || blank_disks
    "${@:3}" >$RAIFTAB
    assert_mount_refused "$part" -o create

    local shape="($RAIFTAB:($line):[0-9]+): ([^;]+); ([^"$'\n'"]+)"
    [[ $refusal =~ $shape ]] || fail "mount should give line $line, a cause and a cure, but says: $refusal"
    local place=${BASH_REMATCH[1]} cause=${BASH_REMATCH[3]} cure=${BASH_REMATCH[4]%.}

    # Comparing the ends shows a message that mount has cut short.
    message=$(dmesg --notime | tail -n 5 | grep -F "$place" | tail -n 1) || fail "the kernel log lacks the refusal"
    assert_equal "the kernel log's message" "${message#*"$place": }" "$cause; $cure"

    assert_refused "$place" raifctl lint $RAIFTAB
    assert_contains "lint's message" "$refusal" "$cause" "$cure"
}

unknown_option() {
    [ -d /branch ] || blank_disks
    with_rule 5 >$RAIFTAB
    assert_mount_refused colour -o create,colour
    assert_mount_refused balance -o create,balance=maybe
}

missing_raiftab() {
    [ -d /branch ] || blank_disks
    RAIFTAB=/etc/missing assert_mount_refused /etc/missing -o create
    assert_refused /etc/missing raifctl lint /etc/missing
}

any='[0-9]+'
check "an unknown keyword" refused 11 stripe-unit with_rule 5 'stripe-unti 64K'
check "an unknown level" refused 10 7 with_rule 7
check "an unknown branch" refused 11 d9 with_rule 1 'branch-ids d1,d9'
check "a wrong count of branches" refused 1 nr-raif-branches after_line 'nr-raif-branches 3'
check "a wrong count of rules" refused 1 nr-raif-rules after_line 'nr-raif-rules 2'
check "a wrong count of members" refused 11 numbranch with_rule 1 'numbranch 3' 'branch-ids d1,d2'
for level in 1 4 5; do
    check "too few branches for level $level" refused '9|10|11' "level $level" with_rule $level 'branch-ids d1'
done
check "too few name branches" refused 1 name after_line 'name-branches d1'
check "a parity branch at level 5" refused 11 parity-branch with_rule 5 'parity-branch d1'
check "a duplicate label" refused 9 d2 with_fifth_branch d2 /tmp
check "one directory named twice" refused 10 'same directory' with_fifth_branch again /branch/d1/
check "one directory named twice, through a symlink" refused 10 'same directory' through_symlink ''
check "a branch inside another" refused 10 inside with_fifth_branch inner /branch/d1/lost+found
check "a branch inside another, through a symlink" refused 10 inside through_symlink /lost+found
check "no default rule" refused "$any" default with_rule 5 'files .c'
check "two default rules" refused 11 second with_rule 5 "$(rule second 1)"
check "an empty file" refused 1 branch true
check "a binary file" refused 1 binary head -c 4096 /usr/bin/true
check "UTF-16" refused 1 UTF-16 as_utf16 UTF-16
check "UTF-16 with no byte-order mark" refused 1 UTF-16 as_utf16 UTF-16BE
check "more than 64 branches" refused 129 64 too_many_branches
check "more than 1,024 rules" refused 3080 024 too_many_rules
check "more than 1 MiB" refused 1 '1 MiB' too_long
check "a stripe unit above 64 MiB" refused 11 '64 MiB' with_rule 5 'stripe-unit 65M'
check "a stripe unit that is no multiple of 4 KiB" refused 11 '4 KiB' with_rule 5 'stripe-unit 6K'
check "an unknown mount option" unknown_option
check "a raiftab that does not exist" missing_raiftab
finish
