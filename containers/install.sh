#!/bin/sh
# The install steps of both the Dockerfile and apptainer.def, for a Debian or Ubuntu base.
#   install.sh system    Python itself
#   install.sh app       bids-qsm into /opt/bids-qsm, from the source that this script lies in
# TORCH is cuda, cu130, cu126 or cpu. TEMPLATEFLOW_ATLASES names the atlases to fetch, or is
# "default" or "none".
set -eu
PREFIX=/opt/bids-qsm

install_system() {
    python3 -c 'import ensurepip' 2>/dev/null && return
    apt-get update -qq
    DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends \
        ca-certificates python3 python3-venv
    rm -rf /var/lib/apt/lists/*
}

install_app() {
    cd "$(dirname "$0")/.."
    python3 -m venv "$PREFIX"
    pip="$PREFIX/bin/python -m pip --no-cache-dir --disable-pip-version-check"
    case "${TORCH:-cuda}" in
        cuda | cu130) ;;
        cu126) $pip install -c constraints.txt --index-url https://download.pytorch.org/whl/cu126 \
            --extra-index-url https://pypi.org/simple \
            "$(grep '^torch==' constraints.txt)+cu126" ;;
        cpu) $pip install --no-deps -c constraints.txt \
            --index-url https://download.pytorch.org/whl/cpu torch ;;
        *) echo "TORCH is '$TORCH'; it must be cuda, cu130, cu126 or cpu." >&2; exit 64 ;;
    esac
    $pip install -c constraints.txt .
    # shellcheck disable=SC2086
    TEMPLATEFLOW_HOME="$PREFIX/templateflow" "$PREFIX/bin/python" -I containers/keep_atlases.py \
        ${TEMPLATEFLOW_ATLASES:-none}
    rm -rf "$PREFIX"/lib/python3*/site-packages/torch/include \
        "$PREFIX"/lib/python3*/site-packages/torch/test
    # Isolated mode: the host's PYTHONPATH, PYTHONHOME and ~/.local must not reach in.
    sed -i '1s/$/ -I/' "$PREFIX/bin/bids-qsm" "$PREFIX/bin/bids-qsm-tools"
    cp -r LICENSE CREDITS.md licences "$PREFIX"
    chmod -R a+rX "$PREFIX"
}

"install_$1"
