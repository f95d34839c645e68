# shellcheck shell=bash
# Names that the scripts inside the build root share.

SERIES=${RAIF_KERNEL:-7.3}
# shellcheck disable=SC2034 # Used by the scripts that source this file.
KERNEL=/opt/kernel/$SERIES

progress() { printf '==> %s\n' "$*" >&2; }
