"""Outbreaks with a known truth, drawn with no code from the inference. See docs/simulation.md."""

from epipool.simulation.cases import CaseList, simulate_cases
from epipool.simulation.disease import ANTIBODY, ANTIGEN, PCR, Assay, Disease, Plateau
from epipool.simulation.epidemic import Day, Epidemic
from epipool.simulation.files import write_outbreak, write_study
from epipool.simulation.outbreak import Outbreak, simulate_outbreak
from epipool.simulation.town import ContactTable, Habits, Meetings, Screening, Town
from epipool.simulation.truth import true_summary

__all__ = [
    "ANTIBODY",
    "ANTIGEN",
    "PCR",
    "Assay",
    "CaseList",
    "ContactTable",
    "Day",
    "Disease",
    "Epidemic",
    "Habits",
    "Meetings",
    "Outbreak",
    "Plateau",
    "Screening",
    "Town",
    "simulate_cases",
    "simulate_outbreak",
    "true_summary",
    "write_outbreak",
    "write_study",
]
