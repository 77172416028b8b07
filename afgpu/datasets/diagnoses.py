"""From a clinical ECG's coded statements to one label."""

from collections.abc import Collection

# In order of precedence.
_SNOMED = {
    "af": "164889003 426749004 314208002 195080001 282825002",
    "flutter": "164890007",
    "bradycardia": "426177001",
    "tachycardia": "427084000",
    # Premature beats and their patterns; bundle branch and AV blocks; pacing; pre-excitation.
    "other": "284470004 63593006 427172004 17338001 164884008 11157007 251173003 251180001 "
    "251182009 75532003 164909002 733534002 59118001 713427006 6374002 270492004 195042002 "
    "54016002 27885002 10370003 74390002",
    "normal": "426783006",
}
_SCP = {
    "af": "AFIB",
    "flutter": "AFLT",
    "other": "PVC PAC BIGU TRIGU PRC(S) SVTAC PSVT SVARR CLBBB CRBBB 1AVB 2AVB 3AVB PACE WPW",
}


def _first_match(table: dict[str, str], codes: Collection[str]) -> str | None:
    return next((label for label, own in table.items() if set(own.split()) & set(codes)), None)


def label_of_snomed(codes: Collection[str]) -> str:
    """Return the label for the ``#Dx`` codes of a PhysioNet challenge's header."""
    return _first_match(_SNOMED, codes) or "other"


def label_of_scp(codes: Collection[str]) -> str:
    """Return the label for PTB-XL's statements. Most leave normal and other open."""
    normal = {"NORM", "SR"} <= set(codes)
    return _first_match(_SCP, codes) or ("normal" if normal else "not_af")
