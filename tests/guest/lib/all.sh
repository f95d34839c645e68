# shellcheck shell=bash
# The library of the guest tests. A test sources it, calls `check` for each case, then `finish`.

# shellcheck source=tests/guest/lib/cases.sh
. /src/tests/guest/lib/cases.sh
# shellcheck source=tests/guest/lib/assert.sh
. /src/tests/guest/lib/assert.sh
# shellcheck source=tests/guest/lib/disks.sh
. /src/tests/guest/lib/disks.sh
# shellcheck source=tests/guest/lib/front-end.sh
. /src/tests/guest/lib/front-end.sh
# shellcheck source=tests/guest/lib/volume.sh
. /src/tests/guest/lib/volume.sh
# shellcheck source=tests/guest/lib/samples.sh
. /src/tests/guest/lib/samples.sh
