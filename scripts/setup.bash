# Sourced from the checkout's root. Installs what is missing, and activates the environment.

missing=()
command -v cc >/dev/null || missing+=(gcc libc6-dev)
command -v nm >/dev/null || missing+=(binutils)
command -v git >/dev/null || missing+=(git)
command -v "${CHROMIUM:-chromium}" >/dev/null || missing+=(chromium)
[ -x /usr/lib/wine/wine64 ] || command -v "${PASSIVENET_WINE:-wine64}" >/dev/null || missing+=(wine64)
python3 -c 'import ensurepip' 2>/dev/null || missing+=(python3-venv)
if [ ${#missing[@]} -gt 0 ]; then
  if ! command -v apt-get >/dev/null; then
    echo "The tests need these, or your system's equivalents: ${missing[*]}" >&2
    exit 2
  fi
  as_root=()
  [ "$(id -u)" -eq 0 ] || as_root=(sudo)
  echo "Installing with apt-get: ${missing[*]}" >&2
  "${as_root[@]}" apt-get update -qq
  "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq \
    --no-install-recommends "${missing[@]}" >/dev/null
fi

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
