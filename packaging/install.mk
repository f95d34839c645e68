# Where the installed files go. The packages are made with the same rules.

PREFIX ?= /usr/local
VERSION := $(shell sed -n 's/^version = "\(.*\)"/\1/p' Cargo.toml)
CARGO_TARGET_DIR ?= build/utils/cargo
ZSH_COMPLETIONS ?= share/zsh/site-functions
# mount(8) looks for its helpers nowhere else, whatever PREFIX is.
HELPER_DIR ?= /sbin

prefix := $(DESTDIR)$(PREFIX)
dkms_source := $(DESTDIR)/usr/src/raif-$(VERSION)
utils := build/utils
pages := raif.5 raiftab.5 raifctl.8
helpers := $(addprefix $(DESTDIR)$(HELPER_DIR)/,mount.raif mount.fuse.raif mount.fuseblk.raif umount.fuse.raif)
dkms := $(shell PATH="$$PATH:/usr/sbin" command -v dkms)

.PHONY: utils install install-utils install-dkms uninstall

utils:
	CARGO_TARGET_DIR=$(CARGO_TARGET_DIR) cargo build --release --locked --package raifctl
	install -D $(CARGO_TARGET_DIR)/release/raifctl $(utils)/raifctl
	set -e; for shell in bash zsh fish; do $(utils)/raifctl completions $$shell >$(utils)/raifctl.$$shell; done
	set -e; for page in $(pages); do packaging/manual-page $$page >$(utils)/$$page; done

# Status 77 is for a kernel that has to go without the module, which DKMS has then explained.
ifdef DESTDIR
install: install-utils install-dkms
else ifneq ($(dkms),)
install: install-utils install-dkms
	$(dkms) install --force raif/$(VERSION) || [ $$? = 77 ]
else
install: install-utils
	@echo "DKMS is not installed, so the module is left out. Volumes will mount through FUSE."
endif

install-utils:
	@test -s $(utils)/raifctl.8 || { echo "Run 'make utils' first, which needs no root." >&2; exit 1; }
	install -D $(utils)/raifctl $(prefix)/bin/raifctl
	mkdir -p $(DESTDIR)$(HELPER_DIR)
	set -e; for helper in $(helpers); do ln -sf $(PREFIX)/bin/raifctl $$helper; done
	install -Dm644 $(utils)/raifctl.bash $(prefix)/share/bash-completion/completions/raifctl
	install -Dm644 $(utils)/raifctl.zsh $(prefix)/$(ZSH_COMPLETIONS)/_raifctl
	install -Dm644 -t $(prefix)/share/fish/vendor_completions.d $(utils)/raifctl.fish
	install -Dm644 -t $(prefix)/share/man/man5 $(utils)/raif.5 $(utils)/raiftab.5
	install -Dm644 -t $(prefix)/share/man/man8 $(utils)/raifctl.8
	install -Dm644 -t $(prefix)/share/raif raiftab.example packaging/90-raif-alert.rules
	install -D -t $(prefix)/lib/systemd/system-generators packaging/systemd/raif-generator
	install -Dm644 -t $(prefix)/lib/systemd/system packaging/systemd/raif-scrub@.*
	install -d $(DESTDIR)/var/lib/raif

install-dkms:
	rm -rf $(dkms_source)
	install -d $(dkms_source)
	tar -c --exclude=raif/core/tests --exclude=raif/core/base/host --exclude=Cargo.toml --exclude=dkms.conf \
		Kbuild raif/raif.rs raif/core raif/fs raif/vfs packaging/module | tar -xo -C $(dkms_source)
	sed 's/@VERSION@/$(VERSION)/' packaging/module/dkms.conf >$(dkms_source)/dkms.conf

# The votes in /var/lib/raif stay, as do the raiftab and the branches.
uninstall:
ifndef DESTDIR
ifneq ($(dkms),)
	-$(dkms) remove --all raif/$(VERSION)
endif
endif
	rm -f $(helpers)
	rm -rf $(dkms_source) $(prefix)/share/raif
	rm -f $(addprefix $(prefix)/,bin/raifctl share/bash-completion/completions/raifctl \
		$(ZSH_COMPLETIONS)/_raifctl share/fish/vendor_completions.d/raifctl.fish \
		share/man/man5/raif.5 share/man/man5/raiftab.5 share/man/man8/raifctl.8 \
		lib/systemd/system-generators/raif-generator lib/systemd/system/raif-scrub@.*)
