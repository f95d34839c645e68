# shellcheck shell=bash
# NFS and SMB servers on the machine's own loopback address.

start_nfs_server() {
    if [ ! -e /proc/fs/nfsd/threads ]; then
        mount -t nfsd nfsd /proc/fs/nfsd
        mkdir -p /run/rpcbind
        rpcbind -h 127.0.0.1
        rpc.mountd
        # It tells the server that no client has anything to reclaim, which spares a grace period.
        mount --mkdir -t rpc_pipefs rpc_pipefs /run/rpc_pipefs
        nfsdcld --pipefsdir /run/rpc_pipefs --storagedir /run/nfsdcld
    fi
    rpc.nfsd --host 127.0.0.1 4
}

# Lets go of the exported file systems. The clients stay mounted, and wait.
stop_nfs_server() {
    rpc.nfsd 0
    exportfs -ua
    exportfs -f
}

# usage: export_by_nfs DIRECTORY [OPTIONS]
export_by_nfs() { exportfs -o "rw,no_subtree_check,${2:-no_root_squash}" "127.0.0.1:$1"; }

# usage: mount_nfs DIRECTORY MOUNT_POINT VERSION
mount_nfs() { mount --mkdir -t nfs -o "vers=$3,nolock" "127.0.0.1:$1" "$2"; }

smb_server_listens() { grep -q ': 0100007F:01BD 00000000:0000 0A' /proc/net/tcp; }

# Offers a directory as //127.0.0.1/share.
start_smb_server() {
    cat >/etc/samba/smb.conf <<END
[global]
interfaces = 127.0.0.1
bind interfaces only = yes
smb ports = 445
map to guest = bad user
load printers = no
disable spoolss = yes
[share]
path = $1
guest ok = yes
force user = root
read only = no
END
    mkdir -p /run/samba /var/cache/samba
    smbd --daemon
    eventually "the SMB server listens" smb_server_listens
}

stop_smb_server() {
    local server
    server=$(</run/samba/smbd.pid)
    kill "$server"
    eventually "the SMB server has let go of its files" smb_server_is_gone
}

smb_server_is_gone() { ! pgrep --runstates R,S,D smbd >/dev/null; }

mount_smb() { mount --mkdir -t cifs -o guest //127.0.0.1/share "$1"; }
