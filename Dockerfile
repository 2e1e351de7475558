# A Debian or Ubuntu whose Python is 3.11 or later. PyTorch's wheels bring their own CUDA.
ARG BASE_IMAGE=docker.io/library/debian:bookworm-slim

FROM ${BASE_IMAGE} AS base
COPY containers/install.sh /install.sh
RUN sh /install.sh system && rm /install.sh

FROM base AS build
# cuda (the same as cu130), cu126 for older GPUs and drivers, or cpu for a small image.
ARG TORCH=cuda
# Fetched now, for use offline. default is MASSP20 and HOSPA, if they can be had; none is none.
ARG TEMPLATEFLOW_ATLASES=default
COPY . /source
RUN sh /source/containers/install.sh app

FROM base
ARG VERSION=0.4.0
ARG REVISION=""
LABEL org.opencontainers.image.title="bids-qsm" \
      org.opencontainers.image.description="A BIDS App for quantitative susceptibility mapping" \
      org.opencontainers.image.licenses="Apache-2.0 AND BSD-3-Clause AND GPL-3.0-only AND CC-BY-4.0 AND CC-BY-SA-4.0 AND LicenseRef-ICBM AND LicenseRef-FreeSurfer AND LicenseRef-Third-Party-Packages" \
      org.opencontainers.image.version="${VERSION}" \
      org.opencontainers.image.revision="${REVISION}"
COPY --from=build /opt/bids-qsm /opt/bids-qsm
ENV PATH=/opt/bids-qsm/bin:/usr/local/bin:/usr/bin:/bin \
    TEMPLATEFLOW_HOME=/opt/bids-qsm/templateflow \
    LANG=C.UTF-8 \
    GLIBC_TUNABLES=glibc.malloc.hugetlb=1 \
    THP_MEM_ALLOC_ENABLE=1 \
    NVIDIA_DRIVER_CAPABILITIES=compute,utility
ENTRYPOINT ["/opt/bids-qsm/bin/bids-qsm"]
