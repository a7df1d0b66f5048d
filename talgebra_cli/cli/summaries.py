"""The lines that several commands' summaries share."""

import math

from talgebra_cli.cli.terminal import Terminal
from talgebra_cli.reports.report import Report, decibels
from talgebra_cli.runtime.memory import format_size
from talgebra_cli.text import dimensions

Row = tuple[str, str]


def image_row(report: Report) -> Row:
    text = f"{dimensions(report['shape'])} {report['dtype']}"
    if report.get("output_dtype", report["dtype"]) != report["dtype"]:
        text += f", written as {report['output_dtype']}"
    samples, valid = math.prod(report["shape"]), report.get("valid_samples")
    if untouched := len(report.get("untouched_bands", ())):
        samples -= samples // report["shape"][-1] * untouched
        text += f"; {untouched} band{'s' * (untouched > 1)} untouched"
    if valid is not None and valid < samples:
        text += f"; {samples - valid:,} samples ({1 - valid / samples:.1%}) are nodata"
    return "set" if "kind" in report else "image", text


def method_row(report: Report) -> Row:
    parts = [report["method"], report["nbhd"], report["anchor"], report["transform"]]
    parts.append(report["readout"] and f"{report['readout']} read-out")
    parts.append(
        report["iterations"] and f"{report['iterations']} sweep{'s' * (report['iterations'] > 1)}"
    )
    parts.append(report.get("normalize") and "normalized bands")
    parts.append(report["solver"] == "iterative" and "iterative solver")
    return "method", ", ".join(part for part in parts if part)


def ranks_row(report: Report) -> Row:
    text = " ".join(map(str, report["ranks"]))
    if each := report["slice_ranks"]:
        text = f"{min(each)} to {max(each)} a slice, {sum(each):,} rank-one terms in all"
    if tile := report.get("tile"):
        is_goal = report["target_psnr"] or report["ratio"]
        text = f"{'their own' if is_goal else text} in each {tile} x {tile} tile"
    if report.get("target_psnr"):
        text += f", chosen for {report['target_psnr']:g} dB"
    if report.get("ratio"):
        text += f", chosen for a ratio of {report['ratio']:g}"
    return "ranks", text


def last_rows(report: Report) -> list[Row]:
    time = ("time", f"{report['seconds']:.2f} s")
    return [("report", report["report"]), time] if report.get("report") else [time]


def show_approximation(terminal: Terminal, report: Report) -> None:
    ratio, bound = report["compression_ratio"], report["psnr_bound_db"]
    noun = "set" if "kind" in report else "image"
    lifted = f"{decibels(report, 'psnr_lifted_db')}, the paper's measure"
    if bound is not None and math.isfinite(bound):
        lifted += f"; at most {bound:.2f} at these ranks"
    storage = f"{report['stored_values']:,} values, "
    if ratio >= 1:
        storage += f"{1 / ratio:.1%} of the {noun}'s (ratio {ratio:.3g})"
    else:
        storage += f"larger than the {noun} ({1 / ratio:.2f} times)"
    rows = [
        image_row(report),
        method_row(report),
        ranks_row(report),
        ("PSNR", f"{decibels(report)}, of the picture as written; peak {report['peak']:g}"),
        ("lifted PSNR", lifted),
        ("storage", storage),
    ]
    if report["nbhd"]:
        rows.append(("", "lifting multiplies storage; compare methods at equal --ratio"))
    if report.get("factors"):
        sizes = [format_size(report[key]) for key in ("factors_bytes", "input_bytes")]
        rows.append(("factors", f"{report['factors']}, {sizes[0]}; the input has {sizes[1]}"))
    if "kind" not in report and (report["ratio"] or report["factors"]):
        rows.append(("", "for a small file, use 'thosvd compress'"))
    if report.get("features"):
        rows.append(("features", report["features"]))
    title = f"{report.get('apply') or report['input']} -> {report['output']}"
    terminal.facts(title, rows + last_rows(report))
