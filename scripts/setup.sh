# Sourced by the other scripts: makes .venv, and installs the project when it has changed.
# Usage: . scripts/setup.sh; install_project [EXTRA]

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
venv="$root/.venv"
unset PYTHONDONTWRITEBYTECODE # dependencies are compiled as they are first used, and most of them never are

install_project() {
    local extra=${1:-} python=${PYTHON:-python3} stamp wanted
    if [ ! -x "$venv/bin/pip" ]; then
        if ! "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))'; then
            echo "shmbus needs Python 3.11 or later. Set PYTHON to one." >&2
            exit 1
        fi
        "$python" -m venv "$venv"
    fi
    stamp="$venv/installed-${extra:-plain}"
    wanted=$(cd "$root" && find pyproject.toml shmbus/native -name '*.[ch]' -o -name '*.toml' | sort | xargs cat | cksum)
    if [ "$(cat "$stamp" 2>/dev/null)" != "$wanted" ] || ! compgen -G "$root/shmbus/native/*.so" >/dev/null; then
        echo "Installing shmbus into $venv" >&2
        rm -f "$venv"/installed-*
        "$venv/bin/pip" install --quiet --disable-pip-version-check --no-compile --editable "$root${extra:+[$extra]}" >&2
        echo "$wanted" >"$stamp"
    fi
    "$venv/bin/python" -m compileall -q "$root/shmbus" # as an ordinary install does
    export PATH="$venv/bin:$PATH"
}
