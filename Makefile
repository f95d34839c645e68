# make             build the module and raifctl in the build root, which the first run sets up
# make KDIR=DIR    build the module alone, against the kernel prepared in DIR, with this host's tools
# make try         watch real files survive the loss of a disk, through FUSE on plain directories
# make demo        the same with the module and four disks, in the test machine
# make test        run the tests; ONLY='host tree' picks files, and CASE='level 5' cases in them
#                  FULL=1 adds the cases that take too long for CI
#                  DEBUG=1 runs them on a kernel with KASAN, lockdep and kmemleak
#                  FRONT_END=module, fuse or both runs every guest test on that; MACHINE=1 keeps FUSE off the host
# make bench       measure RAIF beside ext4, md, btrfs and mergerfs; ONLY=postmark picks workloads
# make deb         make the packages raif-dkms and raif-utils, in build/deb
# make utils       build raifctl and the manual pages with this host's tools, for `make install`
# make install     install them, and the module if DKMS is there; `make uninstall` removes them
# make lint        run rustfmt, clippy and shellcheck
# make clean       remove what was built; the build root stays

.PHONY: all try demo test bench deb lint clean

ifdef KDIR
all:
	@mkdir -p build/module
	$(MAKE) -C $(KDIR) M=$(CURDIR) MO=$(CURDIR)/build/module modules
else
all:
	@scripts/buildroot scripts/buildenv/build
endif

try:
	@scripts/try

demo:
	@scripts/demo

test:
	@CASE="$(CASE)" FULL="$(FULL)" DEBUG="$(DEBUG)" tests/run $(ONLY)

bench:
	@scripts/bench $(ONLY)

deb:
	@scripts/buildroot scripts/buildenv/deb

lint:
	@scripts/buildroot scripts/buildenv/lint

clean:
	rm -rf build target

include packaging/install.mk
