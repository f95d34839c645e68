# Where the installed files go. The packages are made with the same rules.

PREFIX ?= /usr/local
VERSION := $(shell sed -n 's/^version = "\(.*\)"/\1/p' Cargo.toml)
CARGO_TARGET_DIR ?= build/utils/cargo
ZSH_COMPLETIONS ?= share/zsh/site-functions

prefix := $(DESTDIR)$(PREFIX)
dkms_source := $(DESTDIR)/usr/src/raif-$(VERSION)
utils := build/utils
pages := raif.5 raiftab.5 raifctl.8

.PHONY: utils install install-utils install-dkms uninstall

utils:
	CARGO_TARGET_DIR=$(CARGO_TARGET_DIR) cargo build --release --locked --package raifctl
	install -D $(CARGO_TARGET_DIR)/release/raifctl $(utils)/raifctl
	set -e; for shell in bash zsh fish; do $(utils)/raifctl completions $$shell >$(utils)/raifctl.$$shell; done
	set -e; for page in $(pages); do packaging/manual-page $$page >$(utils)/$$page; done

install: install-utils install-dkms
ifndef DESTDIR
	dkms install --force raif/$(VERSION)
endif

install-utils:
	@test -s $(utils)/raifctl.8 || { echo "Run 'make utils' first, which needs no root." >&2; exit 1; }
	install -D $(utils)/raifctl $(prefix)/bin/raifctl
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
	-dkms remove --all raif/$(VERSION)
endif
	rm -rf $(dkms_source) $(prefix)/share/raif
	rm -f $(addprefix $(prefix)/,bin/raifctl share/bash-completion/completions/raifctl \
		$(ZSH_COMPLETIONS)/_raifctl share/fish/vendor_completions.d/raifctl.fish \
		share/man/man5/raif.5 share/man/man5/raiftab.5 share/man/man8/raifctl.8 \
		lib/systemd/system-generators/raif-generator lib/systemd/system/raif-scrub@.*)
