# shellcheck shell=bash
# Puts RAIF or one of its peers on the disks in `disks`, and mounts it at $MOUNT.

WORK=/run/raif-bench
MOUNT=$WORK/mount
RAIFTAB=$WORK/raiftab
ARRAY=/dev/md/raif-bench

# shellcheck disable=SC2034 # bench/run sets these for the workloads.
disks=() all_disks=() slow_disk=''
# Small disks get more inodes than ext4's default gives.
bytes_per_inode=8192

# Without noinit_itable, ext4 would write on its own during a measurement.
new_ext4() {
    mkfs.ext4 -qF -b 4096 -i "$bytes_per_inode" -E lazy_itable_init=1,lazy_journal_init=1,nodiscard "$1"
    mkdir -p "$2"
    mount -t ext4 -o noinit_itable "$1" "$2"
}

new_branches() {
    local index
    for index in "${!disks[@]}"; do new_ext4 "${disks[index]}" "$WORK/d$index"; done
}

# usage: write_raiftab RULE_LINE...
write_raiftab() {
    local index
    {
        for index in "${!disks[@]}"; do printf 'raif-branch d%s\nbranch %s\n' "$index" "$WORK/d$index"; done
        printf '%s\n' "$@"
    } >$RAIFTAB
}

# usage: new_raif RULE_LINE...
new_raif() {
    new_branches
    write_raiftab "$@"
    mount -t raif -o create $RAIFTAB $MOUNT
}

# usage: new_md LEVEL [MDADM_OPTION]...
new_md() {
    mdadm --create $ARRAY --quiet --run --assume-clean --bitmap none --level "$@" \
        --raid-devices ${#disks[@]} "${disks[@]}"
    new_ext4 $ARRAY $MOUNT
}

set_up() {
    wipefs --quiet --all "${disks[@]}"
    case $1 in
    ext4) new_ext4 "${disks[0]}" $MOUNT ;;
    md[0156]) new_md "${1#md}" ;;
    md5-log) new_md 5 --consistency-policy ppl ;;
    btrfs5)
        mkfs.btrfs --quiet --force --nodiscard --data raid5 --metadata raid1 "${disks[@]}" &>/dev/null
        mount -t btrfs "${disks[0]}" $MOUNT
        ;;
    mergerfs)
        new_branches
        modprobe fuse
        mergerfs -o cache.files=auto-full,category.create=mfs,minfreespace=1M "$WORK/d*" $MOUNT
        ;;
    raif[0156]) new_raif 'raif-rule default' "raif-level ${1#raif}" ;;
    raif1-unbalanced) set_up raif1 && mount -o remount,balance=off $MOUNT ;;
    esac
}

tear_down() {
    local target
    for target in "$MOUNT" "$WORK"/d*; do ! mountpoint -q "$target" || umount "$target"; done
    [ ! -e $ARRAY ] || mdadm --quiet --stop $ARRAY
    [[ ${series:-} != btrfs* ]] || btrfs device scan --forget
    rm -rf $WORK/d* $ARRAY
}

# Goes on without the last disk.
lose_disk() {
    case $1 in
    md*) mdadm --quiet $ARRAY --fail "${disks[-1]}" && mdadm --quiet $ARRAY --remove "${disks[-1]}" ;;
    btrfs*)
        umount $MOUNT
        wipefs --quiet --all "${disks[-1]}"
        btrfs device scan --forget
        btrfs --quiet device scan "${disks[@]::${#disks[@]}-1}"
        mount -t btrfs -o degraded "${disks[0]}" $MOUNT
        ;;
    raif*)
        umount $MOUNT "$WORK/d$((${#disks[@]} - 1))"
        mount -t raif $RAIFTAB $MOUNT
        ;;
    esac
}

# Gives RAIF a blank file system in the place of the last disk, and the label to replace.
put_in_new_disk() {
    lost=d$((${#disks[@]} - 1))
    new_ext4 "${disks[-1]}" "$WORK/$lost"
}
