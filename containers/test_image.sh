#!/bin/bash
# Builds both CPU images without a Docker engine or an image registry, and runs both analysis levels
# in each, offline. Needs root, buildah, debootstrap, uidmap and Apptainer. Apptainer runs as
# TEST_USER, an ordinary user with a range in /etc/subuid; the default is whoever called sudo.
set -euo pipefail
cd "$(dirname "$0")/.."
work=$(realpath -m "${WORK:-build/image}")
user=${TEST_USER:-${SUDO_USER:?Set TEST_USER to an ordinary user}}
command -v apptainer >/dev/null || { echo "apptainer is not on the PATH." >&2; exit 66; }
export BUILDAH_ISOLATION=chroot
buildah() { command buildah --storage-driver vfs --root "$work/storage" "$@"; }
rm -rf "$work/storage" "$work/out" "$work/apptainer"
mkdir -p "$work/storage" "$work/out" "$work/host"

echo "Making the base image, the wheel folder and a dataset"
if [ ! -x "$work/debian/usr/bin/python3" ]; then
    debootstrap --variant=minbase --include=ca-certificates,python3,python3-venv \
        bookworm "$work/debian" >/dev/null
    rm -f "$work"/debian/var/cache/apt/archives/*.deb
fi
base=$(buildah from scratch)
buildah add --quiet "$base" "$work/debian" / >/dev/null
buildah commit --quiet --rm "$base" localhost/base >/dev/null
python -m pip wheel --quiet -c constraints.txt -w "$work/wheels" . hatchling
rm "$work"/wheels/bids_qsm-*.whl
printf '[global]\nno-index = true\nfind-links = /wheels\nquiet = 1\n' > "$work/pip.conf"
offline_pip=(-v "$work/wheels:/wheels:ro" -v "$work/pip.conf:/etc/pip.conf:ro")
[ -d "$work/demo/bids" ] || bids-qsm-tools demo "$work/demo" --subjects 1 >/dev/null
[ -d "$work/demo/bids/sourcedata" ] || python -c 'import pathlib, sys
from tests.conversion_support import write_scan
write_scan(pathlib.Path(sys.argv[1]))' "$work/demo/bids/sourcedata"
echo 'raise SystemExit("a package of the host was imported")' > "$work/host/numpy.py"
chmod -R a+rX "$work/demo" "$work/host" "$work/wheels" "$work/pip.conf"

check_results() {
    grep -q '^pallidum	both	[0-9]' "$1/sub-01/anat/sub-01_atlas-DGM_desc-iqsm_stats.tsv"
    test -s "$1/group.html"
}

# check_levels ROOT OUTPUT [VARIABLE=VALUE ...] COMMAND ...
# As an unknown user, with a read-only root and no HOME.
check_levels() {
    local root=$1 out=$2
    shift 2
    mkdir -p "$root/data" "$root/out" "$root/host" "$out"
    chmod a+rwx "$out"
    cp "$work/host/numpy.py" "$root/host"
    for level in participant group; do
        # shellcheck disable=SC2016
        unshare --mount --net sh -ec '
            root=$1 data=$2 out=$3; shift 3
            mount --bind "$root" "$root"; mount -o remount,bind,ro "$root"
            mount -t proc proc "$root/proc"; mount --bind /dev "$root/dev"
            mount --bind -o ro "$data" "$root/data"; mount --bind "$out" "$root/out"
            exec chroot --userspec=54321:54321 "$root" /usr/bin/env -i PYTHONPATH=/host "$@"
        ' sh "$root" "$work/demo/bids" "$out" "$@" /data /out "$level"
    done
    check_results "$out"
}

echo "Building and running the Dockerfile"
buildah build --quiet "${offline_pip[@]}" --tag bids-qsm --build-arg BASE_IMAGE=localhost/base \
    --build-arg TORCH=cpu . >/dev/null
mapfile -t start < <(buildah inspect --type image --format \
    '{{range .OCIv1.Config.Env}}{{println .}}{{end}}{{index .OCIv1.Config.Entrypoint 0}}' bids-qsm)
check_levels "$(buildah mount "$(buildah from bids-qsm)")" "$work/out/docker" "${start[@]}"

echo "Converting a DICOM series in the image"
buildah run -v "$work/demo/bids/sourcedata:/dicom:ro" -v "$work/out:/out" "$(buildah from bids-qsm)" \
    /opt/bids-qsm/bin/bids-qsm-tools convert /dicom /out/converted </dev/null
test -s "$work/out/converted/sub-01/ses-01/anat/sub-01_ses-01_echo-3_part-phase_MEGRE.nii.gz"

size=$(buildah images --format '{{.Size}}' bids-qsm)
rm -rf "$work/storage"

# as_user SECONDS COMMAND ...
# Offline, and in a namespace of its own, so that the time limit also ends a mount that hangs.
as_user() {
    timeout --signal KILL "$1" unshare --net --pid --fork --kill-child --mount-proc \
        setpriv --reuid "$user" --regid "$(id -g "$user")" --init-groups \
        env -i PATH="$PATH" HOME="$work/apptainer" APPTAINER_TMPDIR="$work/apptainer" \
        PYTHONPATH="$work/host" "${@:2}" </dev/null
}

echo "Building and running apptainer.def"
install -d -o "$user" "$work/apptainer"
image=$work/apptainer/bids-qsm.sif
# An ordinary user cannot copy device files.
rm -rf "${work:?}"/debian/dev/*
chmod -R a+rX "$work/debian"
sed 's/^Bootstrap: docker$/Bootstrap: localimage/' apptainer.def > "$work/apptainer/local.def"
mkdir -p "$work/debian/wheels" && touch "$work/debian/etc/pip.conf"
as_user 1800 apptainer --quiet build --build-arg BASE_IMAGE="$work/debian" --build-arg TORCH=cpu \
    --build-arg TEMPLATEFLOW_ATLASES=none \
    --bind "$work/wheels:/wheels,$work/pip.conf:/etc/pip.conf" "$image" "$work/apptainer/local.def"
# The user may not be able to enter the clone.
cd "$work/apptainer"
unpack=()
if ! as_user 60 apptainer --quiet exec "$image" bids-qsm-tools check --help >/dev/null; then
    echo "The image could not be mounted here within a minute, so it is unpacked for each run."
    unpack=(--unsquash)
fi
options=(--quiet run "${unpack[@]}" --bind "$work/demo/bids:/data:ro,$work/apptainer:/out,$work/host")
as_user 600 apptainer "${options[@]}" "$image" /data /out/results participant
as_user 600 apptainer "${options[@]}" --containall "$image" /data /out/results group
check_results "$work/apptainer/results"

echo "Both passed. The Docker image takes $size, and $image $(du -h "$image" | cut -f1)."
