"""The public logs, with their credits, addresses and hashes. They are other people's work, and do not ship."""

from typing import NamedTuple

from desalloc_gym.util.errors import suggest


class File(NamedTuple):
    folder: str  # on GitHub: the repository, a commit and the path to the file
    name: str
    size: int  # in bytes, past which a download is stopped
    sha256: str


class DataSet(NamedTuple):
    holds: str
    credit: str
    licence: str
    files: tuple[File, ...]
    jobs_hash: str  # of the prepared jobs


_AZURE = "Azure/AzurePublicDataset/b469a113cedca53ddc3bdea71a143dc4b7d8700c/data"
_NASA = (
    "PasanBhanu/time-series-forcasting-benchmark-dataset-preprocessing/0e8bc6697f2bf9c147b8fb7a6a757a5107874ee9"
    "/processeddata/nasa"
)
_BANK = "keguoh/hospital/8385a0709d5d53733946bd1a41ee5ee94879eea7/CallCenter"
_BANK_MONTH = 5_000_000  # a bound on the size of each of these files, and not the size itself
_FEBRUARY = "mtpa/mtpa/b279e0132b731d646fe084f6f573cb9b4c86cd2e/MTPA_Chapter_6"
_BIKES = "arunsrinivasan/bikeshare14/c96b109fede11d338510efc0ad2bf019ee5036ba/data"
_PHILLY = "pkusys/ElasticFlow/04a0109a6acdd7d89f4cb31b6a6a7a128bee6bb0/pollux/pollux_simulator/traces"

DATA_SETS = {
    "inference": DataSet(
        "An hour of requests to two language models, 2023",
        "Azure LLM inference trace 2023 (Patel et al., Splitwise, ISCA 2024)",
        "CC BY 4.0",
        (
            File(
                _AZURE,
                "AzureLLMInferenceTrace_code.csv",
                320_117,
                "54e9a6d2a4bd06ba1e060304b900abbc74cbea53de96506e60fe5bb4f2277fb6",
            ),
            File(
                _AZURE,
                "AzureLLMInferenceTrace_conv.csv",
                719_188,
                "2f1e5b666d4e3055fdbba98598ce2ec307767b9064e03e2fa46676dbcc7d0bf8",
            ),
        ),
        "0d1d343f21fb8de8756ddff3230bf5b04fa0bab30928e9cd3e4e4d53b1cb2f07",
    ),
    "web": DataSet(
        "Requests per minute to NASA's Kennedy Space Center, July and August 1995",
        "Jim Dumoulin, Martin Arlitt and Carey Williamson, in the Internet Traffic Archive; counted by PasanBhanu",
        "The archive is quoted as allowing free redistribution; the counts are MIT",
        (
            File(
                _NASA,
                "requestdata-20240626.csv",
                1_870_783,
                "a292e0d59f8f96a83b6f7631f252728f8215b1bfb8386cb183e174a5999a3216",
            ),
        ),
        "c3720e88975ad6b06636e4914af559c6a8c30d7e7a41510dddad3dc86b0b1bc6",
    ),
    "calls": DataSet(
        "Calls to an Israeli bank in January, February and October 1999",
        "Avi Mandelbaum and Ilan Guedj, Technion",
        "Free for use; its makers ask to be told and acknowledged",
        (
            File(_BANK, "january.txt", _BANK_MONTH, "0274cfb02703a5ffadc7d381064cb177ac0b4be2fe6ce439283e80d95de9103f"),
            File(
                _FEBRUARY,
                "data_anonymous_bank_february.txt",
                _BANK_MONTH,
                "4004237dcb32355816e9bf98b9a61401ec4ded56c5c66c4a51d3e78f9802cf46",
            ),
            File(_BANK, "october.txt", _BANK_MONTH, "078b3faccfbc86b8ca97d8c0ad2750119e6a36fd5184d058330e16f698a81932"),
        ),
        "92312d0d29bbb10933f71aa126df38356f7b6a4a5241fe18a9ac93afd61896e7",
    ),
    "bikes": DataSet(
        "Bike trips from San Francisco's stations in 2014",
        "Bay Area Bike Share, packaged by Arun Srinivasan",
        "CC0",
        (
            File(_BIKES, "batrips.rda", 3_515_488, "6d266875aaa8a6eb347db991c3c68de209f800038da6fc95be363c1a3a5138e0"),
            File(_BIKES, "bastations.rda", 2_589, "a6d84d458665d012dce480a15f280a58f647d289cc7f1d2b8fb67f304cecb4ce"),
        ),
        "76bd7caaa55bea6a4c90c3baf1dff292d9d9e0ac66cadd2b8259bfb41dfd9d84",
    ),
    "cluster": DataSet(
        "GPU jobs of ten teams, September to December 2017",
        "Microsoft's Philly trace (Jeon et al., ATC 2019), as extracted for ElasticFlow",
        "CC BY 4.0",
        (File(_PHILLY, "philly.csv", 3_444_496, "ebffb3dd1589bdf4e7bcd74496201c5ded1d557d498ee14f560463f37ec353da"),),
        "6c1680ca49d8cc6a42b850c72614ba357fa6725e0ee2781445ae0a101509db38",
    ),
}


def data_set(name: str) -> DataSet:
    if not isinstance(name, str) or name not in DATA_SETS:
        raise ValueError(f"there is no public log {name!r:.60}; {suggest(str(name), DATA_SETS)}")
    return DATA_SETS[name]
