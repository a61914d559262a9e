# Sourced by the scripts beside it. `use_venv [dev]` makes .venv, installs into it when setup.cfg has
# changed, and puts it on the PATH. Set PYTHON to choose the interpreter.
root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)

# A script may change these before it calls use_venv.
venv="$root/.venv"
default_python=python3
dev_pip_arguments=(torch==2.13.0)

make_venv() {
    local python=${PYTHON:-$default_python}
    if ! "$python" --version &>/dev/null; then
        echo "Cannot run $python. Install it, or set PYTHON to the path of the interpreter to use." >&2
        exit 2
    fi
    "$python" -m venv --clear "$venv"
}

python_has_changed() {
    [ -n "${PYTHON:-}" ] && [ "$("$PYTHON" --version 2>&1)" != "$("$venv/bin/python" --version 2>&1)" ]
}

use_venv() {
    local extra=${1:-}
    local stamp="$venv/installed${extra:+-$extra}.cfg"
    local pip_arguments=(--editable "$root${extra:+[$extra]}")
    if [ "$extra" = dev ]; then
        pip_arguments+=("${dev_pip_arguments[@]}")
    fi
    if [ ! -x "$venv/bin/pip" ] || python_has_changed; then
        make_venv
    fi
    if ! cmp -s "$root/setup.cfg" "$stamp"; then
        echo "Installing into $venv. This happens once, and takes a minute or two." >&2
        "$venv/bin/pip" install --quiet "${pip_arguments[@]}" >&2
        cp "$root/setup.cfg" "$stamp"
        if [ "$extra" = dev ]; then  # it includes the others
            cp "$stamp" "$venv/installed.cfg"
            cp "$stamp" "$venv/installed-docs.cfg"
        fi
    fi
    export PATH="$venv/bin:$PATH"
}

run_tests() {
    cd "$root"
    # The tests start hundreds of processes. Under PYTHONDONTWRITEBYTECODE, each would compile our source anew.
    python -m compileall -q ucbros_gym agents benchmarks/ucbros_bench
    exec pytest --quiet --numprocesses auto --maxprocesses 4 --dist worksteal "$@"
}
