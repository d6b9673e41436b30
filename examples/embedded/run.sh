#!/usr/bin/env bash
# Exports an attitude filter, builds it for a Cortex-M4F, and runs its self-test under QEMU.
# PYTHON names an interpreter that has Kalmanac; by default it is that of `make install`.
set -euo pipefail
here="$(cd "$(dirname "$0")" && pwd)"
python="${PYTHON:-$here/../../.venv/bin/python}"
[ -n "${PYTHON:-}" ] || [ -x "$python" ] || python=python3

missing=0
need() {
  command -v "$1" >/dev/null || { echo "missing: $1; on Debian, install $2" >&2; missing=1; }
}
need arm-none-eabi-g++ "gcc-arm-none-eabi libnewlib-arm-none-eabi libstdc++-arm-none-eabi-dev"
need qemu-system-arm qemu-system-arm
"$python" -c "import kalmanac" 2>/dev/null || { echo "missing: kalmanac in $python; run make install" >&2; missing=1; }
[ "$missing" = 0 ] || exit 1
echo '#include <cmath>' | arm-none-eabi-g++ -x c++ -fsyntax-only - 2>/dev/null || {
  echo "missing: the C and C++ headers; on Debian, install libnewlib-arm-none-eabi libstdc++-arm-none-eabi-dev" >&2
  exit 1
}

work="$(mktemp -d)"
trap 'rm -rf "$work"' EXIT
"$python" "$here/attitude.py" "$work"
cd "$work"

flags=(-mcpu=cortex-m4 -mthumb -mfpu=fpv4-sp-d16 -mfloat-abi=hard -O2 -fno-math-errno
  -ffunction-sections -fdata-sections -Wall -Wextra -Wno-psabi)
link=(-nostartfiles --specs=nano.specs -T "$here/board.ld" -Wl,--gc-sections)
arm-none-eabi-g++ "${flags[@]}" -std=c++17 -fno-exceptions -fno-rtti -Wdouble-promotion -Iinclude -c attitude_kf.cpp
arm-none-eabi-gcc "${flags[@]}" "${link[@]}" "$here/startup.c" attitude_kf_self_test.c attitude_kf.o -lm -o self_test.elf
if arm-none-eabi-nm self_test.elf | grep -E 'malloc|sbrk|_Znw'; then
  echo "the image refers to an allocator" >&2
  exit 1
fi

# The filter alone, with the library functions that it calls and without the test's vectors.
kept=(-Wl,-e,attitude_kf_step -Wl,-u,attitude_kf_{create_static,mean,covariance})
arm-none-eabi-gcc "${flags[@]}" "${link[@]}" "${kept[@]}" attitude_kf.o -lm -o filter.elf
arm-none-eabi-size filter.elf | awk 'NR == 2 { print "flash: " $1 + $2 " bytes\nstatic RAM: " $2 + $3 " bytes" }'

if timeout 60 qemu-system-arm -M mps2-an386 -nodefaults -nic none -display none -semihosting -kernel self_test.elf 2>&1 | { grep -v 'has no peer' || true; }; then
  echo "the self-test passed"
else
  echo "the self-test failed with status $?" >&2
  exit 1
fi
