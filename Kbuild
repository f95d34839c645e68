# SPDX-License-Identifier: GPL-2.0

obj-m := raif.o
raif-y := raif/raif.o raif/vfs/shims.o

# Enough to decode a stack trace. Describing every type as well makes the build much slower.
RUSTFLAGS_raif/raif.o := $(if $(CONFIG_DEBUG_INFO),-Cdebuginfo=line-tables-only)

# Where the series differ, raif/vfs asks for LINUX_7_2 and the like.
RUSTFLAGS_raif/raif.o += --cfg=LINUX_$(VERSION)_$(PATCHLEVEL)

# The kernel crate's bindings leave out most of the VFS, so the module makes its own.
bindings := raif/vfs/bindings_generated.rs
targets += $(bindings)
export RAIF_BINDINGS := $(abspath $(obj)/$(bindings))

# Types that Rust cannot lay out, such as packed ones with aligned members. The kernel has such a
# list in rust/bindgen_parameters, which Arch's and Fedora's headers leave out.
opaque_types := xregs_state desc_struct arch_lbr_state local_apic alt_instr x86_msi_.* spinlock \
	lowcore tod_clock tpi_info

bindgen_flags = $(foreach type,$(opaque_types),--opaque-type '$(type)') --no-doc-comments \
	--blocklist-type '__kernel_(s?size|ptrdiff)_t' --blocklist-function '__list_.*_report' \
	--rust-target 1.85 --use-core --ctypes-prefix kernel::ffi --with-derive-default \
	--no-layout-tests --no-debug '.*' --allowlist-function '.*' \
	--allowlist-var 'constant_.*|init_user_ns|fs_kobj'

# Only the flags that shape declarations, because libclang refuses many of GCC's others.
bindgen_c_flags = -Wp,-MMD,$(depfile) $(NOSTDINC_FLAGS) $(LINUXINCLUDE) \
	-include $(srctree)/include/linux/compiler_types.h --target=$(shell $(CC) -dumpmachine) \
	$(filter -D% -std=% --target=% -fms-% -fshort-wchar -funsigned-char,$(KBUILD_CPPFLAGS) $(KBUILD_CFLAGS)) \
	$(modname_flags) -DMODULE -D__BINDGEN__ -O2 -fno-builtin -w

quiet_cmd_bindgen = BINDGEN $@
      cmd_bindgen = $(BINDGEN) $< $(bindgen_flags) -o $@ -- $(bindgen_c_flags); \
	sed -i 's/pub const constant_/pub const /' $@

$(obj)/$(bindings): $(src)/raif/vfs/bindings.h FORCE
	$(call if_changed_dep,bindgen)

$(obj)/raif/raif.o: $(obj)/$(bindings)
