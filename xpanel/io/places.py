"""What the labels of units say about them: which are countries, and which are groups of countries.

This serves only to decide whether to warn. No label is changed, and no unit dropped, for its name.
"""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence

from xpanel.io.labels import likeness

# ISO 3166-1, with former and unofficial codes that the World Bank and others have used.
_COUNTRY_CODES = frozenset(
    """
    ABW AFG AGO AIA ALA ALB AND ANT ARE ARG ARM ASM ATA ATF ATG AUS AUT AZE BDI BEL BEN BES BFA BGD
    BGR BHR BHS BIH BLM BLR BLZ BMU BOL BRA BRB BRN BTN BVT BWA CAF CAN CCK CHE CHI CHL CHN CIV CMR
    COD COG COK COL COM CPV CRI CSK CUB CUW CXR CYM CYP CZE DDR DEU DJI DMA DNK DOM DZA ECU EGY ERI
    ESH ESP EST ETH FIN FJI FLK FRA FRO FSM GAB GBR GEO GER GGY GHA GIB GIN GLP GMB GNB GNQ GRC GRD
    GRL GTM GUF GUM GUY HKG HMD HND HRV HTI HUN IDN IMN IND IOT IRL IRN IRQ ISL ISR ITA JAM JEY JOR
    JPN KAZ KEN KGZ KHM KIR KNA KOR KWT LAO LBN LBR LBY LCA LIE LKA LSO LTU LUX LVA MAC MAF MAR MCO
    MDA MDG MDV MEX MHL MKD MLI MLT MMR MNE MNG MNP MOZ MRT MSR MTQ MUS MWI MYS MYT NAM NCL NER NFK
    NGA NIC NIU NLD NOR NPL NRU NZL OMN PAK PAN PCN PER PHL PLW PNG POL PRI PRK PRT PRY PSE PYF QAT
    REU ROM ROU RUS RWA SAU SCG SDN SEN SGP SGS SHN SJM SLB SLE SLV SMR SOM SPM SRB SSD STP SUN SUR
    SVK SVN SWE SWZ SXM SYC SYR TCA TCD TGO THA TJK TKL TKM TLS TON TTO TUN TUR TUV TWN TZA UGA UKR
    UMI URY USA UZB VAT VCT VEN VGB VIR VNM VUT WLF WSM XKX YEM YUG ZAF ZAR ZMB ZWE
    """.split()  # noqa: SIM905
)
# Short names, as they stand before any comma or bracket.
_COUNTRIES = frozenset(
    re.split(
        r",\s+",
        """afghanistan, albania, algeria, angola, argentina, armenia, australia, austria,
        azerbaijan, bahamas, bahrain, bangladesh, barbados, belarus, belgium, belize, benin, bhutan,
        bolivia, bosnia and herzegovina, botswana, brazil, brunei, bulgaria, burkina faso, burundi,
        cabo verde, cambodia, cameroon, canada, central african republic, chad, chile, china,
        colombia, comoros, congo, costa rica, cote d'ivoire, croatia, cuba, cyprus, czech republic,
        czechia, denmark, djibouti, dominican republic, ecuador, egypt, el salvador,
        equatorial guinea, eritrea, estonia, eswatini, ethiopia, fiji, finland, france,
        french polynesia, gabon, gambia, georgia, germany, ghana, greece, guatemala, guinea,
        guinea-bissau, guyana, haiti, honduras, hong kong, hungary, iceland, india, indonesia, iran,
        iraq, ireland, israel, italy, jamaica, japan, jordan, kazakhstan, kenya, korea, kosovo,
        kuwait, kyrgyzstan, laos, latvia, lebanon, lesotho, liberia, libya, lithuania, luxembourg,
        madagascar, malawi, malaysia, maldives, mali, malta, mauritania, mauritius, mexico, moldova,
        mongolia, montenegro, morocco, mozambique, myanmar, namibia, nepal, netherlands,
        new zealand, nicaragua, niger, nigeria, north korea, north macedonia, norway, oman,
        pakistan, panama, papua new guinea, paraguay, peru, philippines, poland, portugal, qatar,
        romania, russia, russian federation, rwanda, saudi arabia, senegal, serbia,
        serbia and montenegro, sierra leone, singapore, slovakia, slovenia, somalia, south africa,
        south korea, south sudan, soviet union, spain, sri lanka, sudan, suriname, sweden,
        switzerland, syria, taiwan, tajikistan, tanzania, thailand, togo, trinidad and tobago,
        tunisia, turkey, turkiye, turkmenistan, uganda, ukraine, united arab emirates,
        united kingdom, united states, united states of america, uruguay, uzbekistan, venezuela,
        viet nam, vietnam, yemen, zambia, zimbabwe""",
    )
)
_US_STATES = frozenset(
    re.split(
        r",\s+",
        """alabama, alaska, arizona, arkansas, california, colorado, connecticut, delaware, florida,
        hawaii, idaho, illinois, indiana, iowa, kansas, kentucky, louisiana, maine, maryland,
        massachusetts, michigan, minnesota, mississippi, missouri, montana, nebraska, nevada,
        new hampshire, new jersey, new mexico, new york, north carolina, north dakota, ohio,
        oklahoma, oregon, pennsylvania, rhode island, south carolina, south dakota, tennessee,
        texas, utah, vermont, virginia, washington, west virginia, wisconsin, wyoming""",
    )
)
_PLACES = _COUNTRIES | _US_STATES

# The rest are matched with a label in small letters, whose words are separated by single spaces.
_EVERYTHING = (
    r"(?:grand |sub ?)?totals?|totale|totaal|insgesamt|gesamt|zusammen|ensemble|全国|合计|总计"
)
_CONTINENT = (
    r"world|africa|asia|europe|eurasia|americas?|oceania|australasia|caribbean|pacific|middle east"
    r"|wld|melanesia|polynesia|western hemisphere|cis|eu|ea|eea|efta|mundo|monde|mondo|welt"
)
_QUALIFIER = (
    r"(?:north|south)?(?:east|west)?(?:ern)?|[nsewc]|cent|central|middle|latin|sub|saharan?|and|the"
    r"|of|other|rest|non|all|emerging|developing|advanced|region|islands|excl|excluding|\d+"
)
# No country, town or firm has these in its name.
_GROUP = re.compile(
    r"\b(?:countries|economies|(?:high|middle|low|lower|upper) income|euro ?(?:area|zone)"
    r"|(?:european|african|monetary|customs|currency|economic) union|oecd|opec|asean|brics|nafta"
    r"|usmca|mercosur|ibrd|(?:small|developing|member|independent|arab|fragile) states|arab world"
    r"|demographic dividend|developed regions|of which|rest of|(?:eu|ea|eea) ?\d\d|g ?(?:7|20)"
    r"|zon[ae] (?:del )?euro|euroraum|unione? europe(?:a|enne)|europaische union|ocde"
    r"|france (?:metropolitaine|entiere|hors mayotte)|fruheres bundesgebiet|neue lander)\b"
    rf"|^(?:{_EVERYTHING})\b|\b(?:totals?|insgesamt|average)$"
    r"|^owid (?:wrl|afr|asi|eur|eun|eu27|nam|sam|oce|hic|lic|lmc|umc)$"
)
# A label that consists of such words, as "Other S. & Cent. America" does.
_REGION = re.compile(
    rf"(?:(?:{_QUALIFIER}) )*(?:{_CONTINENT})(?: (?:{_CONTINENT}|{_QUALIFIER}))*",
)
# Among countries, one such word is enough. Among firms it is not: Bank of America, Union Pacific.
_GROUP_AMONG_COUNTRIES = re.compile(
    rf"\b(?:{_CONTINENT}|{_EVERYTHING}|other|others|all|global|international|regions?|areas|income"
    r"|members?|developing|developed|emerging|advanced|annex|ida|situations|unspecified"
    r"|not classified|not specified|community|league|council|group|markets?|exporters|importers"
    r"|european|\w*ldcs?|sids|mena|gcc|apec|ecowas|nato|benelux|nordics?|scandinavia|median"
    r"|caricom|sadc|comesa|waemu|cemac|emdes?|emu)\b"
)
# The regions of the Census Bureau and the BEA, and the nation.
_GROUP_AMONG_US_STATES = re.compile(
    r"(?:(?:north|south|mid|far|east|west|central|middle|atlantic|mountain|region|division) ?)+"
    r"|new england|great lakes|plains|rocky mountain|united states|usa?|u s|national"
)
# The World Bank's codes of aggregates. One of these alone may well be a firm.
_GROUP_CODES = frozenset(
    """
    AFE AFW ARB CEB CSS EAP EAR EAS ECA ECS EMU EUU FCS HIC HPC IBD IBT IDA IDB IDX INX LAC LCN LDC
    LIC LMC LMY LTE MEA MIC MNA NAC OED OSS PRE PSS PST SAS SSA SSF SST TEA TEC TLA TMN TSA TSS UMC
    """.split()  # noqa: SIM905
)
_FEWEST_REGIONS = 3
_LONGER_CODE = re.compile(r"(?!OWID_)[A-Z][A-Z0-9_]{3,}")
_PART_OF_NAMESAKE = re.compile(r"(.+?)[,;( ]+(?:mainland|federated|fed\.)", re.IGNORECASE)


def is_place(label: str) -> bool:
    """Whether a label is a country or a state of the USA, by name or by a code."""
    if len(label) == 2:
        return label.isalpha() and label.isupper()
    short = re.split(r"[,(]", label)[0].replace("&", "and")
    return label.upper() in _COUNTRY_CODES or likeness(short) in _PLACES


def are_places(labels: Collection[str]) -> bool:
    """Whether most of the labels are."""
    return 2 * sum(map(is_place, labels)) > len(labels)


def aggregates(labels: Sequence[str]) -> list[str]:
    """The labels that look like totals or groups of the others, in their order."""
    # Numbered labels such as "firm 17" are many, and differ in nothing that matters here.
    shapes = {re.sub(r"\d{3,}", "000", label) for label in labels}
    words = {shape: _words(shape) for shape in shapes}
    found = {shape for shape in shapes if _is_group(shape, words[shape])}
    rest = shapes - found
    places = set(filter(is_place, rest))
    codes = rest & _GROUP_CODES
    if len(codes) > 2 or "WLD" in shapes or not rest.isdisjoint(_COUNTRY_CODES):
        found |= codes
    if 3 * len(places) > len(rest):
        unknown = rest - places | rest & {"EU", "EA"}
        found |= {each for each in unknown if _GROUP_AMONG_COUNTRIES.search(words[each])}
        found |= set(filter(_joins_places, rest - places))
        # The FAO has China beside "China, mainland".
        found |= {match[1] for match in map(_PART_OF_NAMESAKE.match, rest) if match} & rest
    if 3 * sum(words[each] in _US_STATES for each in rest) > len(rest):
        found |= {each for each in rest if _GROUP_AMONG_US_STATES.fullmatch(words[each])}
    # Statistical offices put the country above or below its regions.
    countries = [each for each in rest if words[each] in _COUNTRIES]
    if len(countries) == 1 and len(rest) > _FEWEST_REGIONS and places <= set(countries):
        found |= {*countries} & {labels[0], labels[-1]}
    if 2 * len(rest & _COUNTRY_CODES) > len(rest - codes):
        found |= set(filter(_LONGER_CODE.fullmatch, rest - places))
    if found == shapes:  # A panel of regions alone has no unit within another, but for a total.
        found = {shape for shape in found if re.search(r"\b(?:world|wld)\b|^total$", words[shape])}
    if not found:
        return []
    return [label for label in labels if re.sub(r"\d{3,}", "000", label) in found]


def _words(label: str) -> str:
    return " ".join(re.findall(r"[^\W_]+", likeness(label)))


def _is_group(label: str, words: str) -> bool:
    """Whether a label is that of a group, whatever the other units are."""
    if _GROUP.search(words):
        return True
    before_bracket = _words(label.partition("(")[0]) if "(" in label else words
    # EA and CIS are also firms, and are left to the company that they keep.
    return (
        len(before_bracket) > 3 and bool(_REGION.fullmatch(before_bracket)) and not is_place(label)
    )


def _joins_places(label: str) -> bool:
    """Whether a label is several countries, as "Australia and New Zealand" is."""
    parts = re.split(r" and | ?[-&/+] ?", label)
    return len(parts) > 1 and all(likeness(part) in _PLACES for part in parts)
