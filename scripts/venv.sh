# Sourced by the scripts beside it. `use_venv [dev]` makes .venv, installs into it when setup.cfg has
# changed, and puts it on the PATH. Set PYTHON to choose the interpreter.
root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)

use_venv() {
    local extra=${1:-} venv="$root/.venv"
    local stamp="$venv/installed${extra:+-$extra}.cfg"
    if [ ! -x "$venv/bin/pip" ]; then
        "${PYTHON:-python3}" -m venv "$venv"
    fi
    if ! cmp -s "$root/setup.cfg" "$stamp"; then
        echo "Installing into $venv. This happens once, and takes a minute or two." >&2
        if [ "$extra" = dev ]; then
            "$venv/bin/pip" install --quiet torch==2.13.0 >&2
        fi
        "$venv/bin/pip" install --quiet --editable "$root${extra:+[$extra]}" >&2
        cp "$root/setup.cfg" "$stamp"
    fi
    export PATH="$venv/bin:$PATH"
}
