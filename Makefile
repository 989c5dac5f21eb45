# SPDX-License-Identifier: GPL-2.0

ifneq ($(KERNELRELEASE),)
# ---- Read by kbuild ----

ifneq ($(KBUILD_EXTMOD),)
CONFIG_UDF_RS_FS := m
# Secure UDF is built if the kernel has what it needs, unless SECURE=n is given.
ifneq ($(and $(CONFIG_KEYS),$(CONFIG_CRYPTO_SKCIPHER),$(CONFIG_CRYPTO_LIB_SHA256)),)
ifneq ($(SECURE),n)
ccflags-y += -DCONFIG_UDF_RS_FS_SECURE
rustflags-y += --cfg CONFIG_UDF_RS_FS_SECURE
endif
endif
endif

obj-$(CONFIG_UDF_RS_FS) += udf_rs.o
udf_rs-y := rust_udf.o fs/linux/helpers.o fs/linux/trace.o

# Where kernels differ, fs/linux is told what this one has. A version number would miss backports.
# $(call udf-rs-probe,NAME,PATTERN,FILE)
udf-rs-probe = $(shell grep -qszE '$(2)' $(3) && echo --cfg $(1))
udf-rs-features := \
	$(call udf-rs-probe,HAS_CREATE_EXCLUSIVE,\(\*create\)[^;]*bool,$(srctree)/include/linux/fs.h) \
	$(call udf-rs-probe,HAS_BIO_COMPLETE_IN_TASK,BIO_COMPLETE_IN_TASK,$(srctree)/include/linux/blk_types.h) \
	$(call udf-rs-probe,HAS_SHOW_CONST,\(\*show_const\),$(srctree)/include/linux/kobject.h) \
	$(call udf-rs-probe,HAS_FS_ERROR_CODES,EUCLEAN,$(objtree)/rust/libkernel.rmeta)
rustflags-y += $(udf-rs-features)

# define_trace.h includes trace.h again.
CFLAGS_fs/linux/trace.o := -I$(src)/fs/linux

# Only Rust calls the helpers, so they have no prototypes.
CFLAGS_REMOVE_fs/linux/helpers.o := -Wmissing-prototypes -Wmissing-declarations

# libclang rejects many of GCC's code generation flags. Few of them affect the
# layout of a type, so name the ones to keep.
udf-rs-layout-flags := -m32 -m64 -m%-endian -fshort-wchar -funsigned-char -fms-extensions
udf-rs-clang-flags = $(if $(CONFIG_CC_IS_CLANG), \
	$(filter-out $(CC_FLAGS_LTO),$(c_flags)), \
	$(filter-out -m% -f% --param% asan-%,$(c_flags)) \
	$(filter $(udf-rs-layout-flags),$(c_flags)) --target=$(shell $(CC) -dumpmachine))

udf-rs-kernel-bindings := $(objtree)/rust/bindings/bindings_generated.rs
# A distribution's headers have only the metadata of the kernel's bindings, and not their source.
ifeq ($(wildcard $(udf-rs-kernel-bindings)),)
udf-rs-kernel-bindings := $(obj)/kernel_bindings.txt
endif

quiet_cmd_udf_rs_list_bindings = LIST    $@
      cmd_udf_rs_list_bindings = \
	$(CONFIG_SHELL) $(src)/scripts/list-bindings.sh $< $@ $(RUSTC) $(KBUILD_RUSTFLAGS)

targets += kernel_bindings.txt
$(obj)/kernel_bindings.txt: $(objtree)/rust/libbindings.rmeta $(src)/scripts/list-bindings.sh FORCE
	$(call if_changed,udf_rs_list_bindings)

# Nor do they have its parameters for bindgen. Those concern its own items, which ours leave out.
udf-rs-bindgen-flags := --blocklist-type '__kernel_(s?size|ptrdiff)_t' --no-doc-comments \
	--rust-target 1.85 --use-core --with-derive-default --ctypes-prefix ::kernel::ffi \
	--no-layout-tests --no-debug '.*' --formatter prettyplease

quiet_cmd_udf_rs_bindgen = BINDGEN $@
      cmd_udf_rs_bindgen = \
	$(BINDGEN) $< $(udf-rs-bindgen-flags) -o $@.all \
		-- $(udf-rs-clang-flags) -w -fno-builtin -D__BINDGEN__ -DMODULE; \
	$(CONFIG_SHELL) $(src)/scripts/subtract-bindings.sh $@.all $(udf-rs-kernel-bindings) > $@; \
	rm $@.all

targets += bindings_generated.rs
$(obj)/bindings_generated.rs: $(src)/fs/linux/helpers.c $(src)/scripts/subtract-bindings.sh \
		$(udf-rs-kernel-bindings) FORCE
	$(call if_changed_dep,udf_rs_bindgen)

export UDF_RS_BINDINGS := $(abspath $(obj)/bindings_generated.rs)
$(obj)/rust_udf.o: $(obj)/bindings_generated.rs

else
# ---- Read by people ----

# These reach the scripts through the environment, exactly as they were typed.
parameters := KDIR KERNEL CLIPPY TOOLS IMAGE SECTOR OPTS FS SCRIPT SHARE CPUS MEMORY TIMEOUT \
	DESTDIR PREFIX SECURE PARTS QEMU_ARGS GUESTS T ROWS VOLUMES PEERS PROFILE TIME JOBS
$(foreach name,$(parameters),$(eval override export $(name) := $$(value $(name))))

.PHONY: all module setup run test bench fuzz fuzz-coverage lint release-check install \
	modules_install deb in-tree clean

all:
ifeq ($(KDIR),)
	@tests/kernel/build-module.sh
else
	+@scripts/build-against.sh "$$KDIR"
endif

module:
	@tests/kernel/build-module.sh

setup:
	@tests/kernel/setup.sh

run:
	@tests/runner/start.sh runner.run

test:
	@tests/runner/start.sh runner.suite

bench:
	@tests/runner/start.sh bench

fuzz:
	@tests/fuzz/run.sh fuzz

fuzz-coverage:
	@tests/fuzz/run.sh coverage

lint:
	@tests/lint.sh

release-check:
	@tests/release/check.sh

install:
	@scripts/install-tools.sh

modules_install:
	+@scripts/install-module.sh "$$KDIR"

deb:
	@scripts/build-packages.sh

in-tree:
	@scripts/install-in-tree.sh "$$KDIR"

clean:
	rm -rf target udf_rs.ko

endif
