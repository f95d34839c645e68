# make             build the module and raifctl in the build root, which the first run sets up
# make KDIR=DIR    build the module alone, against the kernel prepared in DIR, with this host's tools
# make demo        watch real files survive the loss of a disk, in the test machine
# make test        run the tests; ONLY='host tree' picks files, and CASE='level 5' cases in them
#                  FULL=1 adds the cases that take too long for CI
#                  DEBUG=1 runs them on a kernel with KASAN, lockdep and kmemleak
# make bench       measure RAIF beside ext4, md, btrfs and mergerfs; ONLY=postmark picks workloads
# make deb         make the packages raif-dkms and raif-utils, in build/deb
# make utils       build raifctl and the manual pages with this host's tools, for `make install`
# make install     install them and the module, through DKMS; `make uninstall` removes them
# make lint        run rustfmt, clippy and shellcheck
# make clean       remove what was built; the build root stays

.PHONY: all demo test bench deb lint clean

ifdef KDIR
all:
	@mkdir -p build/module
	$(MAKE) -C $(KDIR) M=$(CURDIR) MO=$(CURDIR)/build/module modules
else
all:
	@scripts/buildroot scripts/buildenv/build
endif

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
