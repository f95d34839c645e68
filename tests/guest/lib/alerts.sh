# shellcheck shell=bash
# The uevents that udev would get, from the netlink socket of the test's own network namespace.

ALERTS=/run/alerts

is_listening() { awk -v port="$1" '$2 == 15 && $3 == port { found = 1 } END { exit !found }' /proc/net/netlink; }

# A test calls this once, outside its cases. The listener ends with the machine.
listen_for_alerts() {
    : >$ALERTS
    # shellcheck disable=SC2016 # The inner shell expands them.
    busybox uevent sh -c '[ "$SUBSYSTEM" != raif ] || echo "$ACTION $DEVPATH $RAIF_HEALTH $RAIF_EVENT" >>'$ALERTS &>/dev/null &
    eventually "uevents are heard" is_listening $!
    disown
}

# usage: assert_alert 'HEALTH EVENT' [VOLUME_ID]
# Both may be patterns.
assert_alert() {
    local id=${2:-$(volume_status .volume)}
    eventually "the alert '$1' has come" grep -qx "change /fs/raif/$id $1" $ALERTS
}
