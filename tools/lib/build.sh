# shellcheck shell=bash
# Building the product and the test programs. Needs common.sh.

# shellcheck source=tools/lib/cross.sh
. "$ROOT/tools/lib/cross.sh"

# use_profile NAME: the Cargo profile to build and test. Call it again after use_architecture.
use_profile() {
	PROFILE=$1
	BINARIES=$TARGET/${CROSS:+$(rust_target)/}${PROFILE/#dev/debug}
	PROGRAMS=$BINARIES/programs
	export BINARIES PROGRAMS
}
use_profile "${RTLOCK_PROFILE:-release}"

need_toolchain() {
	local wanted
	need build-essential clang-19 llvm-19 libelf-dev zlib1g-dev pkg-config
	wanted=$(sed -n 's/^rust-version = "\(.*\)"/\1/p' "$ROOT/Cargo.toml")
	PATH=$PATH:$HOME/.cargo/bin
	if ! cargo --version >/dev/null 2>&1; then
		command -v rustup >/dev/null || need rustup
		step "installing Rust" rustup default stable
	fi
	dpkg --compare-versions "$(cargo --version | cut -d ' ' -f 2)" ge "$wanted" ||
		die "Rust $wanted or later is needed: run 'rustup update', or install rustup from rustup.rs"
	[ -z "$CROSS" ] || need_cross_toolchain
}

build_product() {
	need_toolchain
	step "building scx_rtlock (about 10 minutes on two cores, the first time)" \
		cargo build --locked --profile "$PROFILE" --manifest-path "$ROOT/Cargo.toml"
}

# compile NAME SOURCE [INPUT | OPTION]...: builds a program, unless it is newer than its inputs and our headers.
compile() {
	local program=$PROGRAMS/$1 compiler=${CROSS}gcc inputs=() argument include=$ROOT/userspace-protocols/capi/include
	local headers=("$ROOT"/{bpf/intf.h,tests/programs/*.h,tools/benchmarks/*.h,userspace-protocols/preload/tests/conformance/*.h} "$include")
	shift
	[[ $1 == *.c ]] || compiler=${CROSS}g++
	for argument; do
		[[ $argument == -* ]] || inputs+=("$argument")
	done
	mkdir -p "$PROGRAMS"
	if [ ! -e "$program" ] || [ -n "$(find "${inputs[@]}" "${headers[@]}" -newer "$program")" ]; then
		"$compiler" -O2 -g -Wall -Werror -pthread -I"$ROOT/bpf" -I"$ROOT/tests/programs" -I"$include" "$@" -o "$program"
	fi
}

# build_programs SOURCE...
build_programs() {
	local source name
	for source; do
		name=${source##*/}
		compile "${name%.*}" "$source"
	done
}

# build_stripped_program NAME: a copy in stripped/, with its symbols in a file of their own.
build_stripped_program() {
	local copy=$PROGRAMS/stripped/$1
	mkdir -p "$PROGRAMS/stripped"
	"${CROSS}objcopy" --only-keep-debug "$PROGRAMS/$1" "$copy.debug"
	"${CROSS}objcopy" --strip-all --add-gnu-debuglink="$copy.debug" "$PROGRAMS/$1" "$copy"
}

# The libraries through which the test programs use other languages' locks.
build_plugins() {
	local plugins=$ROOT/tests/linux/plugins glib qt
	read -ra glib < <(guest_pkg_config --cflags --libs glib-2.0)
	read -ra qt < <(guest_pkg_config --cflags --libs Qt6Core)
	compile glib.so "$plugins/glib.c" -shared -fPIC "${glib[@]}"
	compile qt.so "$plugins/qt.cpp" -shared -fPIC "${qt[@]}"
	compile cxx.so "$plugins/cxx.cpp" -shared -fPIC -std=c++20
	[ "$PROGRAMS/rust.so" -nt "$plugins/rust.rs" ] ||
		rustc --edition 2024 -O -D warnings --crate-type cdylib --target "$(rust_target)" -C linker="${CROSS}gcc" \
			"$plugins/rust.rs" -o "$PROGRAMS/rust.so"
}

# The programs that the client's own tests run without a scheduler.
build_client_programs() {
	local crates=$ROOT/userspace-protocols source
	compile conformance "$crates"/preload/tests/conformance/*.c
	for source in tests/contract examples/control; do
		compile "${source#*/}" "$crates/capi/$source.c" "$BINARIES/librtlock.a"
	done
}
