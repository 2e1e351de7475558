"""A methods paragraph, written from the sidecar's record of what ran."""

from typing import Any

from bids_qsm.anatomy.credits import credit_for
from bids_qsm.reports.references import REFERENCES

_REFINED = "which refined a regularised k-space inversion (passes: {Passes}{data_step})"
_DATA_STEP = (
    ", each followed by a data-consistency step (Aggarwal 2019) that was weighted by the noise"
    " measured in the field"
)
_SENTENCES = {
    "slice-alternation": "A phase step of π between neighbouring slices was removed.",
    "user-mask": "The brain mask was supplied by the user.",
    "brain-mask": "The brain was masked on the first echo's bias-corrected magnitude{guidance}.",
    "bipolar-correction": "The phase offset between odd and even echoes was fitted and removed.",
    "phase-offset": (
        "The phase offset at TE = 0 was estimated from the first two echoes, smoothed and removed."
    ),
    "best-path": (
        "Phase was unwrapped by a best-path algorithm (Abdul-Rahman 2007), in a mask cleared of its"
        " dark rim and of dark or dephased parts of its surface."
    ),
    "echo-fit": (
        "The total field was fitted over the echoes by least squares, weighted by squared"
        " magnitude."
    ),
    "lbv": (
        "The background field was removed by solving the Laplacian boundary value problem (Zhou"
        " 2014)."
    ),
    "high-pass": (
        "As one echo leaves the coil's phase in the field, variations slower than a Gaussian of σ ="
        " {SigmaMM:g} mm were filtered out."
    ),
    "resharp": (
        "The background field was removed by RESHARP (Sun 2014), with radius {RadiusMM:g} mm and λ"
        " = {Weight:g}."
    ),
    "vsharp": (
        "The background field was removed by V-SHARP (Wu 2012), with radii {RadiiMM} mm and"
        " threshold {Threshold:g}."
    ),
    "iqfm": "That local field was refined by a network after iQFM (Gao 2022).",
    "iqsm": (
        "Local field and susceptibility were reconstructed by a network after iQFM and iQSM (Gao"
        " 2022), "
        + _REFINED
        + "; the first pass ran echo by echo and was combined by a magnitude-weighted fit."
    ),
    "xqsm": (
        "Susceptibility was reconstructed by an octave U-Net after xQSM (Gao 2021), "
        + _REFINED
        + "."
    ),
    "deepqsm": (
        "Susceptibility was reconstructed by a U-Net after DeepQSM (Bollmann 2019), "
        + _REFINED
        + "."
    ),
    "qsmgan": (
        "Susceptibility was reconstructed by an adversarially trained U-Net after QSMGAN (Chen"
        " 2020), " + _REFINED + "."
    ),
    "tv": (
        "Susceptibility was found by noise-weighted total variation inversion with ADMM (Bilgic"
        " 2014), with α = {Weight:g} and {Iterations} iterations."
    ),
    "tkd": (
        "Susceptibility was found by truncated k-space division (Shmueli 2009) at a threshold of"
        " {Threshold:g}, rescaled for the truncation."
    ),
    "published-iqsm": (
        "Local field and susceptibility were reconstructed from wrapped phase by iQFM and iQSM (Gao"
        " 2022), echo by echo on a 1 mm axial grid in a mask eroded by {ErosionMM:g} mm, and"
        " combined by a magnitude-weighted fit."
    ),
    "published-network": (
        "Susceptibility was reconstructed from the local field on a 1 mm axial grid by {paper}."
    ),
    "swi": (
        "For the susceptibility-weighted image, the echoes' root-sum-of-squares magnitude was"
        " corrected for its bias field and darkened where the map's fine detail is paramagnetic;"
        " its minimum was projected over {ProjectedSlices} slices."
    ),
    "registration": (
        "The MNI152NLin2009cAsym template (Fonov 2011) was registered, affinely and then"
        " deformably, to the magnitude{t1w} and the susceptibility map."
    ),
}
_PAPERS = {
    "xqsm": "xQSM (Gao 2021)",
    "deepqsm": "DeepQSM (Bollmann 2019)",
    "qsmgan": "QSMGAN (Chen 2020)",
}
_WEIGHTS = {
    "shipped": (
        "The network's weights were those of bids-qsm, trained on simulated data; they are not the"
        " published ones"
    ),
    "published": "The weights were a checkpoint in the authors' published format",
    "user": "The network's weights were supplied by the user",
}
_SIGN_SOURCES = {
    "data": "from the paramagnetism of veins and nuclei",
    "vendor": "by the vendor's convention",
    "option": "as the user specified",
}


def _acquisition(scan: dict[str, Any]) -> str:
    scanner = " ".join(
        scan[key] for key in ("Manufacturer", "ManufacturersModelName") if key in scan
    )
    details = [
        f"TE {', '.join(f'{t:g}' for t in scan['EchoTimesMS'])} ms",
        f"voxels of {' × '.join(f'{mm:g}' for mm in scan['VoxelSizeMM'])} mm",
        f"matrix {' × '.join(map(str, scan['Matrix']))}",
    ]
    optional = {
        "RepetitionTime": "TR {} s",
        "FlipAngle": "flip angle {}°",
        "PixelBandwidth": "bandwidth {} Hz/pixel",
        "ReceiveCoilName": "coil {}",
    }
    details += [text.format(scan[key]) for key, text in optional.items() if key in scan]
    kind = f"{scan.get('MRAcquisitionType', '')} gradient-echo".strip()
    return (
        f"Data were acquired with a {kind} sequence at {scan['FieldStrengthT']:.2f}"
        f" T{f' ({scanner})' if scanner else ''}: {'; '.join(details)}."
    )


def _step_sentence(step: dict[str, Any]) -> str:
    extras = {
        "guidance": ", guided by a registered template" if step.get("TemplateGuided") else "",
        "t1w": ", a rigidly aligned T1-weighted image" if step.get("T1w") else "",
        "data_step": _DATA_STEP * step.get("DataStep", False),
        "paper": _PAPERS.get(step.get("Network", "")),
    }
    return _SENTENCES[step["Name"]].format(**step, **extras)


def _atlas_sentence(name: str) -> str:
    if name != "DGM":
        source = ""
        if credit := credit_for(name):
            source = (
                f", the {credit.title} ({'; '.join(credit.citations)}), under {credit.licence},"
            )
        return (
            f"Regions of the atlas {name}{source} were carried over by that registration, and their"
            " means taken."
        )
    return (
        "Regions came from CIT168 (Pauli 2018), FreeSurfer's aseg for the thalamus (Fischl 2002)"
        " and an ellipsoid for the dentate; their boundaries were fitted to the images as smooth"
        " surfaces, and means were taken inside them."
    )


def methods_paragraph(record: dict[str, Any], atlases: list[str]) -> tuple[str, list[str]]:
    """The paragraph, and the references that it cites."""
    sign, reference, weights = record["PhaseSign"], record["Reference"]["Region"], record["Weights"]
    sentences = [
        _acquisition(record["Acquisition"]),
        (
            f"They were processed with bids-qsm {record['Software']['Version']}, with the main"
            " field's direction taken from the image header and the phase sign taken as"
            f" {sign['Sign']} {_SIGN_SOURCES[sign['DecidedBy']]}."
        ),
    ]
    step_sentences = {step["Name"]: _step_sentence(step) for step in record["Steps"]}
    registration = step_sentences.pop("registration", None)
    sentences += step_sentences.values()
    if (factor := record.get("Regularisation", 1)) != 1:
        sentences.append(f"The regularisation was {factor:g} times what the noise called for.")
    if weights["Origin"]:
        sentences.append(
            f"{_WEIGHTS[weights['Origin']]} (SHA-256"
            f" {', '.join(value[:12] for value in weights['SHA256'].values())})."
        )
    if not record["Quality"]["RegistrationFailed"]:
        sentences += filter(None, [registration])
        sentences += map(_atlas_sentence, atlases)
    referenced = {
        "none": "are not referenced",
        "brain": "are relative to the mean of the whole map",
        "csf": "are relative to the lateral ventricles",
    }
    sentences.append(
        "Susceptibility values are in ppm and"
        f" {referenced.get(reference, f'are relative to the mean of the region {reference}')}."
    )
    paragraph = " ".join(sentences)
    return paragraph, [text for key, text in REFERENCES.items() if key in paragraph]
