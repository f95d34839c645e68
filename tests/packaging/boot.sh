# shellcheck shell=bash
# The generator beside systemd's own, judged by what systemd makes of the units of both.

UNITS=/etc/systemd/system
DISK_A='/dev/sda /srv/a ext4 nofail 0 2'
DISK_B='/dev/sdb /srv/b ext4 nofail 0 2'
SERVER='nas:/ /srv/b nfs4 defaults 0 0'

# usage: raiftab FILE MOUNT_POINT BRANCH...
raiftab() {
    local branch number=0
    {
        echo "raifmnt \"$2\""
        for branch in "${@:3}"; do printf 'raif-branch b%d\nbranch "%s"\n' $((++number)) "$branch"; done
        printf 'raif-rule all\nraif-level 1\n'
    } >"$1"
}

# usage: generate FSTAB_LINE...
# Runs both generators. Unless a case has its own, the raiftab has branches on /srv/a and /srv/b.
generate() {
    [ -e /etc/raiftab ] || raiftab /etc/raiftab /pool /srv/{a,b}/raif
    printf '%s\n' "$@" >/etc/fstab
    rm -rf /mnt/{normal,early,late}
    mkdir /mnt/{normal,early,late}
    export SYSTEMD_PROC_CMDLINE=${SYSTEMD_PROC_CMDLINE:-quiet} SYSTEMD_SYSFS_CHECK=0 SYSTEMD_LOG_TARGET=console
    # It fails for a second line of one mount point.
    /usr/lib/systemd/system-generators/systemd-fstab-generator /mnt/{normal,early,late} || true
    PATH=${RAIFCTL%/*}:$PATH packaging/systemd/raif-generator /mnt/{normal,early,late}
}

analyze() {
    SYSTEMD_UNIT_PATH=/mnt/early:$UNITS:/mnt/normal:/usr/lib/systemd/system:/mnt/late \
        systemd-analyze verify --man=no --recursive-errors=yes "$@"
}

# usage: described UNIT
# Prints each dependency and setting that the unit ends up with, as in `After: srv-a.mount`.
described() {
    SYSTEMD_LOG_LEVEL=debug analyze "$1" 2>/dev/null | sed -E 's/^\s+//; s/ \((origin|destination)-.*//' | sort -u
}

# usage: assert_has UNIT LINE...
assert_has() {
    local all line
    all=$(described "$1")
    for line in "${@:2}"; do grep -qxF "$line" <<<"$all" || fail "$1 lacks '$line':"$'\n'"$all"; done
}

assert_lacks() {
    local all line
    all=$(described "$1")
    assert_contains "the description of $1" "$all" "Unit Load State: loaded"
    for line in "${@:2}"; do ! grep -xF "$line" <<<"$all" || fail "$1 should not have '$line'"; done
}

# systemd has nothing to say of the whole boot with the volume in it, so it finds no cycle either.
assert_sound() {
    printf '[Unit]\nWants=multi-user.target remote-fs.target %s\n' "${1:-pool.mount}" >$UNITS/whole.target
    assert_equal "systemd's verdict" "$(trap - ERR && analyze whole.target 2>&1 || echo failed)" ''
}

assert_after_branches() {
    assert_has "${1:-pool.mount}" {Wants,After}': srv-'{a,b}.mount
    assert_lacks "${1:-pool.mount}" 'Requires: srv-'{a,b}.mount
    assert_sound "$@"
}

# usage: service NAME [SETTING]...
service() { printf '%s\n' '[Unit]' "${@:2}" '[Service]' ExecStart=/bin/true >"$UNITS/$1.service"; }

unlisted() {
    generate "$DISK_A" "$DISK_B"
    assert_after_branches
    assert_has pool.mount 'Before: local-fs.target' 'After: systemd-udevd-kernel.socket' 'TimeoutSec: 10min'
    assert_has local-fs.target 'Wants: pool.mount'
    assert_lacks local-fs.target 'Requires: pool.mount'
}

each_type() {
    local type
    for type in raif fuse.raif fuseblk.raif; do
        generate "$DISK_A" "$DISK_B" "/etc/raiftab /pool $type defaults 0 2"
        assert_after_branches
        assert_has pool.mount "File System Type: $type" 'TimeoutSec: 10min'
        generate "$DISK_A" "$SERVER" "/etc/raiftab /pool $type defaults 0 2"
        assert_after_branches
        assert_has pool.mount "File System Type: $type" 'Before: remote-fs.target'
        assert_lacks local-fs.target 'Requires: pool.mount'
    done
}

# Where the generator adds _netdev, systemd's own unit for a line with that option is the measure.
keeps_options() {
    local options unit=pool.mount expected
    local wanted='^(Requires|Wants|After|Before|Conflicts|.*MountsFor|What|Where|TimeoutSec|ReadWriteOnly):'
    service helper
    for options in defaults nofail nofail,fail noauto x-systemd.automount,x-systemd.idle-timeout=5 \
        x-systemd.{after,before,requires,wants,wanted-by,required-by}=helper.service \
        x-systemd.requires=/srv/c/,x-systemd.after=/dev/disk/by-label/a-b,x-systemd.wants=srv-c \
        'x-systemd.requires-mounts-for=/srv/c/50%,x-systemd.wants-mounts-for=/srv/c/a\,b' \
        x-systemd.mount-timeout={7s,0} x-systemd.rw-only; do
        echo "with $options"
        generate "$DISK_A" "$SERVER" '/dev/sdc /srv/c ext4' "/etc/raiftab /pool raif $options,_netdev"
        assert_absent /mnt/early/$unit
        expected=$(described $unit | grep -E "$wanted")
        generate "$DISK_A" "$SERVER" '/dev/sdc /srv/c ext4' "/etc/raiftab /pool raif $options"
        assert_same_lines "the unit for $options" "$(described $unit | grep -E "$wanted")" "$expected"
        assert_sound
    done
}

# usage: pulled_in OPTIONS
# Prints what brings the volume or its automount in.
pulled_in() {
    local unit
    generate "$DISK_A" "$SERVER" "/etc/raiftab /pool raif $1"
    for unit in {local,remote}-fs.target helper.service; do
        described "$unit" | sed -En "s/^(Wants|Requires): pool\./$unit \1 /p"
    done | xargs
}

starts_as_told() {
    service helper
    assert_equal defaults "$(pulled_in defaults)" 'remote-fs.target Wants mount'
    assert_equal noauto "$(pulled_in noauto)" ''
    assert_equal noauto,auto "$(pulled_in noauto,auto)" 'remote-fs.target Wants mount'
    assert_equal automount "$(pulled_in x-systemd.automount,nofail)" 'local-fs.target Wants automount'
    assert_equal 'an old automount' "$(pulled_in comment=systemd.automount,nofail)" 'local-fs.target Wants automount'
    assert_equal required-by "$(pulled_in x-systemd.required-by=helper.service)" 'helper.service Requires mount'
}

# usage: comes_late FSTAB_LINE..., one of which puts /srv/b after local-fs.target
comes_late() {
    local line
    for line in '' '/etc/raiftab /pool raif defaults'; do
        generate "$DISK_A" "$@" "$line"
        assert_after_branches
        assert_lacks pool.mount 'Before: local-fs.target'
        assert_lacks local-fs.target 'Requires: pool.mount'
    done
}

late_branches() {
    local type
    for type in cifs glusterfs fuse.glusterfs davfs ocfs2 fuse.sshfs; do comes_late "nas:/ /srv/b $type"; done
    comes_late '/dev/sdb /srv/b ext4 _netdev'
    comes_late 'nas:/ /nas nfs4' '/nas/image /srv/b ext4 loop,nofail'
    comes_late '/dev/sdb /srv/b ext4 nofail,x-systemd.requires=network-online.target,x-systemd.after=basic.target'
    service unlock After=remote-fs.target
    comes_late "/dev/sdb /srv/b ext4 nofail,x-systemd.requires=unlock.service"

    raiftab /etc/inner /srv/b /nas/{1,2}
    comes_late 'nas:/ /nas nfs4' '/etc/inner /srv/b raif'

    printf '[Mount]\nWhat=nas:/\nWhere=/srv/b\nType=nfs4\n' >$UNITS/srv-b.mount
    comes_late
}

# Once it is mounted, systemd goes by the options in the table of mounts.
mounted_by_hand() {
    generate "$DISK_A" "$SERVER"
    sed -i 's/,_netdev$//' /mnt/early/pool.mount
    assert_after_branches
    assert_has pool.mount 'Before: remote-fs.target' 'Conflicts: umount.target'
}

early_service() {
    service unlock DefaultDependencies=no
    generate "$DISK_A" "/dev/sdb /srv/b ext4 nofail,x-systemd.requires=unlock.service"
    assert_after_branches
    assert_has pool.mount 'Before: local-fs.target'
}

branch_below() {
    raiftab /etc/raiftab /pool /srv/a/raif /pool/b/raif
    generate "$DISK_A" '/dev/sdb /pool/b ext4 nofail'
    assert_sound
}

escapes() {
    local unit
    raiftab /etc/raiftab /elsewhere '/srv/a 100%/raif' /srv/.é-b/raif
    ln -s /mnt/real /etc/link
    generate '/dev/sda /srv/a\040100% ext4 nofail' 'nas:/ /srv/.é-b/ nfs4' '/etc/raiftab /etc/link//my\040po\\ol%n/ raif'
    unit=$(systemd-escape --path --suffix=mount '/mnt/real/my po\ol%n')
    [[ -e /mnt/normal/$unit && -e /mnt/early/$unit ]]
    assert_has "$unit" 'Where: /mnt/real/my po\ol%n' \
        "After: $(systemd-escape --path --suffix=mount '/srv/a 100%')" \
        "After: $(systemd-escape --path --suffix=mount /srv/.é-b)"
    assert_sound "$unit"
}

duplicates() {
    generate "$DISK_A" "$SERVER" '/dev/sdc /pool ext4' '/etc/raiftab /pool raif'
    assert_has pool.mount 'File System Type: ext4'
    assert_lacks pool.mount 'After: srv-a.mount'
    generate "$DISK_A" "$SERVER" '/etc/raiftab /pool raif ro' '/etc/raiftab /pool/ raif rw' '/etc/raiftab /again raif'
    assert_has pool.mount 'Options: ro,_netdev'
    assert_after_branches
    assert_after_branches again.mount
    generate "$DISK_A" "$DISK_B" "$SERVER"
    assert_has pool.mount 'Before: local-fs.target'
}

assert_nothing_written() { assert_equal "what the generator wrote" "$(ls /mnt/early)" ''; }

without_fstab() {
    export SYSTEMD_PROC_CMDLINE='quiet fstab=no'
    generate "$DISK_A" "$SERVER" '/etc/raiftab /pool raif'
    assert_nothing_written
    generate "$DISK_A" "$DISK_B"
    assert_nothing_written
    generate '/dev/sda / ext4'
    assert_has local-fs.target 'Wants: pool.mount'
    SYSTEMD_PROC_CMDLINE='fstab=0 fstab rd.fstab=no' generate "$DISK_A" "$DISK_B"
    assert_after_branches
}

in_initrd() {
    SYSTEMD_IN_INITRD=1 generate "$DISK_A" "$DISK_B"
    assert_nothing_written
}

owners_word() {
    mkdir $UNITS/pool.mount.d
    printf '[Mount]\nTimeoutSec=3\n' >$UNITS/pool.mount.d/10-mine.conf
    generate "$DISK_A" "$DISK_B"
    assert_has pool.mount 'TimeoutSec: 3s'
    printf '[Mount]\nWhat=/etc/raiftab\nWhere=/pool\nType=raif\nOptions=ro\n' >$UNITS/pool.mount
    generate "$DISK_A" "$DISK_B"
    assert_has pool.mount 'Options: ro'
    assert_after_branches
    ln -sf /dev/null $UNITS/pool.mount
    generate "$DISK_A" "$SERVER" '/etc/raiftab /pool raif'
    assert_refused 'is masked' analyze pool.mount
}

unreadable_raiftab() {
    raiftab /etc/raiftab / /srv/{a,b}/raif
    assert_refused 'cannot be mounted over /' generate "$DISK_A" "$DISK_B"
    assert_nothing_written
    rm /etc/raiftab
    assert_refused /srv/a/raiftab generate "$DISK_A" "$DISK_B" '/srv/a/raiftab /pool raif' \
        '/dev/sdc /pool/c ext4' 'nas:/ /nas nfs4' '/dev/sdd /nas/d ext4 nofail'
    assert_has pool.mount 'After: srv-'{a,b}.mount
    assert_sound
}

# systemd ignores a setting that it does not know, as versions before 256 do with this one.
old_systemd() {
    generate "$DISK_A" "$DISK_B"
    sed -i /^WantsMountsFor=/d /mnt/early/pool.mount.d/*
    assert_after_branches
}

check "boot: a raifmnt is mounted after its branches, and cannot fail the boot" unlisted
check "boot: each type of line is ordered, whatever its pass number" each_type
check "boot: a unit in place of systemd's keeps every x-systemd option" keeps_options
check "boot: noauto, automount and required-by decide what starts the volume" starts_as_told
check "boot: a branch that comes late makes no cycle" late_branches
check "boot: a network volume keeps its order without _netdev" mounted_by_hand
check "boot: a branch behind an early service stays before local-fs.target" early_service
check "boot: a branch below the volume makes no cycle" branch_below
check "boot: escapes and symlinks give systemd's names" escapes
check "boot: the first line for a mount point counts" duplicates
check "boot: fstab=no mounts nothing that needs fstab" without_fstab
check "boot: the initrd gets no units" in_initrd
check "boot: the owner's drop-in, unit and mask hold" owners_word
check "boot: a raiftab on a disk that is not mounted yet waits for every disk" unreadable_raiftab
check "boot: the order holds without WantsMountsFor" old_systemd
