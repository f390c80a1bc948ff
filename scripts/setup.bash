# Sourced from the checkout's root. Installs what is missing, and activates the environment.

# Takes packages, and options for apt-get.
install_packages() {
  if ! command -v apt-get >/dev/null; then
    echo "The tests need these, or your system's equivalents: $*" >&2
    exit 2
  fi
  local as_root=()
  [ "$(id -u)" -eq 0 ] || as_root=(sudo)
  echo "Installing with apt-get: $*" >&2
  "${as_root[@]}" apt-get update -qq
  "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq "$@" >/dev/null
}

missing=()
command -v cc >/dev/null || missing+=(gcc libc6-dev)
command -v nm >/dev/null || missing+=(binutils)
command -v git >/dev/null || missing+=(git)
command -v "${CHROMIUM:-chromium}" >/dev/null || missing+=(chromium)
python3 -c 'import ensurepip' 2>/dev/null || missing+=(python3-venv)
[ ${#missing[@]} -eq 0 ] || install_packages "${missing[@]}"
# Wine recommends much for screens and sound, which no FMU needs.
command -v "${PASSIVENET_WINE:-/usr/lib/wine/wine64}" >/dev/null || command -v wine64 >/dev/null ||
  install_packages wine64 --no-install-recommends

VENV="${VENV:-.venv}"
[ -x "$VENV/bin/python" ] || python3 -m venv "$VENV"
. "$VENV/bin/activate"
# The tests start thousands of processes, which would each compile the source anew.
unset PYTHONDONTWRITEBYTECODE
if ! cmp -s pyproject.toml "$VENV/installed-for-tests.toml"; then
  python -m pip install --quiet --editable '.[test]'
  cp pyproject.toml "$VENV/installed-for-tests.toml"
fi

# OpenModelica, about 400 MB, for the tests of that back end. It stays off the PATH, where its
# compilers would shadow the system's.
if [ ! -x "$VENV/openmodelica/bin/omc" ] && ! command -v omc >/dev/null && command -v micromamba >/dev/null; then
  echo "Installing OpenModelica with micromamba" >&2
  micromamba create --yes --quiet --prefix "$VIRTUAL_ENV/openmodelica" \
    --override-channels --channel conda-forge omcompiler=1.26 >/dev/null ||
    echo "OpenModelica could not be installed, so the tests that need it will be skipped." >&2
fi
