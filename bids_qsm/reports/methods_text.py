"""A methods paragraph, written from the sidecar's record of what ran."""

from bids_qsm.anatomy import lesions
from bids_qsm.anatomy.built_in import BUILT_IN
from bids_qsm.anatomy.credits import credit_for
from bids_qsm.dataset.derivatives.record import Acquisition, ScanRecord, Separation, Step
from bids_qsm.method_table import METHOD_TABLE
from bids_qsm.reports.references import cited_in

_REFINED = "which refined a regularised k-space inversion (passes: {passes}{data_step})"
_DATA_STEP = (
    ", each followed by a data-consistency step (Aggarwal 2019) that was weighted by the noise"
    " measured in the field; strong sources were refitted to the field by one common factor"
)
_SENTENCES = {
    "slice-alternation": "A phase step of π between neighbouring slices was removed.",
    "acquired-grid": (
        "The scanner had interpolated the images, so all was computed at the acquired {sides} mm,"
        " and the maps were interpolated again."
    ),
    "fine-detail": (
        "The whole head was reconstructed from the middle of k-space, at 1 mm. Detail finer than a"
        " Gaussian of {sigma_mm:g} mm was added from the same steps on overlapping parts of the"
        " head, at the acquired resolution."
    ),
    "field-direction": "The main field lay {angle_deg:g}° from where the header has it.",
    "rims": (
        "A lesion had a paramagnetic rim if rays across its edge showed a ridge of susceptibility"
        " along most of it (Bagnato 2024)."
    ),
    "foci": (
        "Candidates for microbleeds and calcifications were the positive and the negative peaks of"
        " the map that stood above the whole of a sphere around them."
    ),
    "map-alone": "No magnitude image was used.",
    "from-ppb": "The map was converted from ppb.",
    "from-si": "The map was converted from SI units to ppm.",
    "negation": "The map's sign was reversed, so that veins and nuclei are paramagnetic.",
    "coil-combination": "The {coils} single coils were combined by MCPC-3D-S (Eckstein 2018).",
    "user-mask": "The brain mask was supplied by the user.",
    "brain-mask": "The brain was masked on the first echo's bias-corrected magnitude{guidance}.",
    "rescale": (
        "As the object is small, every length in the reconstruction, those given here too, was"
        " divided by {factor:g}."
    ),
    "slice-offsets": (
        "Each slice's own phase at TE = 0, and the field's jumps from slice to slice, were"
        " estimated and removed."
    ),
    "echo-rejection": (
        "The echo at {echo_time_ms:g} ms was left out, because its phase did not fit the others'."
    ),
    "bipolar-correction": "The phase offset between odd and even echoes was fitted and removed.",
    "phase-offset": (
        "The phase offset at TE = 0 was estimated from the first two echoes, smoothed except where"
        " its detail exceeded the noise, and removed."
    ),
    "best-path": (
        "Phase was unwrapped by a best-path algorithm (Abdul-Rahman 2007). Voxels of low signal or"
        " unreliable phase were removed from the mask's surface."
    ),
    "wrapped-steps": (
        "Phase was not unwrapped: the field's Laplacian was computed from wrapped phase differences"
        " between neighbouring voxels. Voxels of low signal or unreliable phase were removed from"
        " the mask's surface."
    ),
    "strong-sources": (
        "Strong sources were estimated first, by a sparse inversion or, within signal voids, by a"
        " fit to the field around them; their dipole field was taken out"
        " of the phase, and they were added back to the finished map."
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
        "As one echo leaves the coil's phase in the field, slow variations were filtered out by"
        " {rounds}a Gaussian of σ = {sigma_mm:g} mm."
    ),
    "resharp": (
        "The background field was removed by RESHARP (Sun 2014), with radius {radius_mm:g} mm and λ"
        " = {weight:g}."
    ),
    "vsharp": (
        "The background field was removed by V-SHARP (Wu 2012), with radii {radii} mm and"
        " threshold {threshold:g}."
    ),
    "iqfm": "That local field was refined by a network after iQFM (Gao 2022).",
    "iqsm": (
        "Local field and susceptibility were reconstructed by a network after iQFM and iQSM (Gao"
        " 2022), "
        + _REFINED
        + "; the first pass ran echo by echo{from_echo} and was combined by a magnitude-weighted"
        " fit."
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
        " 2014), with α = {weight:g} and {iterations} iterations."
    ),
    "tkd": (
        "Susceptibility was found by truncated k-space division (Shmueli 2009) at a threshold of"
        " {threshold:g}, rescaled for the truncation."
    ),
    "published-iqsm": (
        "Local field and susceptibility were reconstructed from wrapped phase by iQFM and iQSM (Gao"
        " 2022), echo by echo on a 1 mm axial grid in a mask eroded by {erosion_mm:g} mm, and"
        " combined by a magnitude-weighted fit."
    ),
    "published-network": (
        "Susceptibility was reconstructed from the local field on a 1 mm axial grid by {paper}."
    ),
    "swi": (
        "For the susceptibility-weighted image, the echoes' root-sum-of-squares magnitude was"
        " corrected for its bias field and darkened where the map's fine detail is paramagnetic;"
        " its minimum was projected over {projected_slices} slices."
    ),
    "registration": (
        "The MNI152NLin2009cAsym template (Fonov 2011) was registered, affinely and then"
        " deformably, to {magnitude}the susceptibility map{t1w}."
    ),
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


def _acquisition(scan: Acquisition) -> str:
    scanner = " ".join(filter(None, (scan.manufacturer, scan.manufacturers_model_name)))
    details = [
        f"TE {', '.join(f'{t:g}' for t in scan.echo_times_ms)} ms",
        f"voxels of {' × '.join(f'{mm:g}' for mm in scan.voxel_size_mm)} mm",
        f"matrix {' × '.join(map(str, scan.matrix))}",
    ]
    optional = {
        "TR {} s": scan.repetition_time,
        "flip angle {}°": scan.flip_angle,
        "bandwidth {} Hz/pixel": scan.pixel_bandwidth,
        "coil {}": scan.receive_coil_name,
    }
    details += [text.format(value) for text, value in optional.items() if value]
    kind = f"{scan.mr_acquisition_type or ''} gradient-echo".strip()
    return (
        f"Data were acquired with a {kind} sequence at {scan.field_strength_t:.2f}"
        f" T{f' ({scanner})' if scanner else ''}: {'; '.join(details)}."
    )


def _step_sentence(step: Step, *, has_magnitude: bool) -> str:
    skipped = step.early_echoes_skipped
    phrases = {
        "from_echo": f", starting at echo {skipped + 1} of {step.echoes}," if skipped else "",
        "rounds": f"{step.iterations} rounds of " if step.iterations else "",
        "guidance": ", guided by a registered template" if step.template_guided else "",
        "t1w": ", with a rigidly aligned T1-weighted image" if step.t1w else "",
        "magnitude": "the magnitude and " if has_magnitude else "",
        "data_step": _DATA_STEP if step.data_step else "",
        "paper": step.network and METHOD_TABLE[step.network].paper,
        "sides": " × ".join(f"{mm:g}" for mm in step.voxel_size_mm or ()),
        "radii": ", ".join(f"{mm:g}" for mm in step.radii_mm or ()),
    }
    return _SENTENCES[step.name].format_map(vars(step) | phrases)


def _atlas_sentence(name: str, *, is_own: bool) -> str:
    """Where an atlas's regions came from. One that `is_own` was the user's labels of a person."""
    if is_own:
        return (
            f"The user's own labels ({name}) were taken to the scan's grid by nearest neighbour,"
            " and their means taken."
        )
    if name in BUILT_IN:
        return BUILT_IN[name].sentence
    if name == lesions.ATLAS_NAME:
        return (
            "The user's lesions were measured one by one, and left out of the regions and the"
            " reference; normal-appearing white matter was where the template's white matter"
            f" probability exceeded {lesions.LEAST_WHITE_SHARE:g}, more than"
            f" {lesions.SURROUND_MM[0]:g} mm from any lesion."
        )
    source = ""
    if credit := credit_for(name):
        source = f", the {credit.title} ({'; '.join(credit.citations)}), under {credit.licence},"
    return (
        f"Regions of the atlas {name}{source} were carried over by that registration, and their"
        " means taken."
    )


def _separation_sentence(own: Separation) -> str:
    r2 = (
        "R2 from an aligned spin-echo measurement"
        if own.r2_source
        else "the gradient echo alone, with R2 modelled as {:g}/s plus {:g}/s for each ppm of the"
        " first source and {:g}/s of the second".format(*own.r2_model)
    )
    return (
        f"Paramagnetic and diamagnetic sources were separated (Shin 2021) from {r2}, and a"
        f" relaxivity of {own.relaxivity_per_s_ppm:g}/s/ppm. For that, R2* was denoised by"
        " diffusion within the map's edges."
    )


def _opening(record: ScanRecord, *, with_acquisition: bool) -> list[str]:
    version = record.software.version
    if (sign := record.phase_sign) is None:
        made = f"Susceptibility maps were made by other software ({record.method})"
        return [f"{made}, and measured with bids-qsm {version}."]
    source = next((step.source for step in record.steps if step.source), "image header")
    return [
        _acquisition(record.acquisition) if with_acquisition else "",
        f"They were processed with bids-qsm {version}, with the main field's direction taken from"
        f" the {source} and the phase sign taken as {sign.sign}"
        f" {_SIGN_SOURCES[sign.decided_by]}.",
    ]


def _reference_sentence(region: str, *, has_sources: bool = False) -> str:
    """What reads zero."""
    referenced = {
        "none": "are not referenced",
        "brain": "are relative to the mean of the whole map"
        + (" but for its bleeds and calcifications" if has_sources else ""),
        "csf": "are relative to the lateral ventricles",
    }
    other = f"are relative to the mean of the region {region}"
    return f"Susceptibility values {referenced.get(region, other)}."


def methods_paragraph(
    record: ScanRecord, atlases: list[str], *, with_acquisition: bool = True
) -> tuple[str, list[str]]:
    """The paragraph, and the references that it cites."""
    reference, weights = record.reference.region, record.weights
    sentences = _opening(record, with_acquisition=with_acquisition)
    has_magnitude = Step("map-alone") not in record.steps
    step_sentences = {s.name: _step_sentence(s, has_magnitude=has_magnitude) for s in record.steps}
    registration, *findings = (
        step_sentences.pop(n, None) for n in ("registration", "rims", "foci")
    )
    sentences += step_sentences.values()
    if (factor := record.regularisation) != 1:
        sentences.append(f"The regularisation was {factor:g} times what the noise called for.")
    if weights.origin:
        checksums = ", ".join(value[:12] for value in weights.sha256.values())
        sentences.append(f"{_WEIGHTS[weights.origin]} (SHA-256 {checksums}).")
    if record.acquisition.echo_times_ms[1:]:
        sentences.append(
            "R2* was fitted to the magnitude's decay, allowing for the field's gradient and the"
            " noise floor."
        )
    if record.separation:
        sentences.append(_separation_sentence(record.separation))
    if not record.quality.registration_failed:
        sentences += filter(None, [registration])
        sentences += (
            _atlas_sentence(n, is_own=False) for n in atlases if n not in record.own_labels
        )
    sentences += (_atlas_sentence(n, is_own=True) for n in atlases if n in record.own_labels)
    sentences += filter(None, findings)
    sentences.append(_reference_sentence(reference, has_sources=bool(record.large_sources)))
    paragraph = " ".join(filter(None, sentences))
    return paragraph, cited_in(paragraph)
