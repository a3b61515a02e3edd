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
_TSA = "shiner110/TsaThroughput/a0c3a04368a871077601612adcc94604ac2ce4ce/data/processed/tsa/throughput"
_CLOUD = "microsoft/cloud-monitoring-dataset/6a07a53c2fac495fb6831811df4c980d6c04bd10/data/ecommerce-api-incoming-rps"
_FPP3 = "robjhyndman/fpp3/70d0f6313a02e28a4e93197803eaf84cf223eaf6/data"
_IOWA = "petersonR/fastTS/9cd20ae6dc2f220b59f5e7b203f1eb53a2c35e0a/data"
_NAB = "numenta/NAB/ea702d75cc2258d9d7dd35ca8e5e2539d71f3140/data/realTweets"
_SERVEGEN = "alibaba/ServeGen/f891d1189eb32b3868dfc443800c4150548c282a/data/language/m-small"
_RETAIL = "allanvc/onlineretail/3a77afe42f2650c54221573f9537e45cde646834/data"
_TRANSDIM = "xinychen/transdim/99a31275f12504f59b0c3d3debd50fea92b2e973/datasets/NYC-data-set"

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
    "airport": DataSet(
        "Passengers in each hour at Los Angeles airport's checkpoints, 2019 and 2020",
        "US Transportation Security Administration; parsed by Mike Lorengo",
        "The parsed table is MIT",
        (
            File(
                _TSA,
                "TsaThroughput.LAX.csv",
                2_055_102,
                "0f942b6627ddb4a1900434b22a594b5429c8e7ea11afb09ba602eedfe36eb728",
            ),
        ),
        "ce4b2e4f29aadb879b79aca3c1f8d185837ff20b53eba605a4979174a3e14999",
    ),
    "api": DataSet(
        "The hourly rate of requests to a production API, November 2017 to July 2018",
        "Microsoft's cloud monitoring data set",
        "MIT",
        (File(_CLOUD, "api-01.csv", 253_767, "d175b5ca4fdca29ad7d7a5b9ebaba440204c5b14872338492bfb084ebf7baf1c"),),
        "3ebf6c6959d15daeef27230b0d965675c6d208bb7dc1830fd9fda41f3eaa1e0e",
    ),
    "bank": DataSet(
        "Calls in each 5 minutes to a North American bank, on 164 weekdays of 2003",
        "Weinberg, Brown and Stroud, in the R package fpp3",
        "GPL-3",
        (File(_FPP3, "bank_calls.rda", 128_033, "cd82b9f2f9a2a03a8da190a267c987978643b97964d83409a04e813671a2b270"),),
        "6a27cad25ef4921f0baeed33a05fada4cf200e96867a162367eef957e14732cc",
    ),
    "emergency": DataSet(
        "Arrivals in each hour at an emergency department, July 2013 to March 2018",
        "University of Iowa, through Ryan Peterson's R package fastTS",
        "GPL-3 or later",
        (
            File(
                _IOWA,
                "uihc_ed_arrivals.RData",
                96_630,
                "54c45c1854be765ff29e2e40c2c4904a86a810f92a9acf7ecfa5a5faf50fdc06",
            ),
        ),
        "640e367a2925ce62645e4e4d651e3e6417a5a455b325df027f4267ac0a9ec469",
    ),
    "mentions": DataSet(
        "Mentions of ten companies on Twitter in each 5 minutes, for 8 weeks of 2015",
        "Numenta Anomaly Benchmark",
        "MIT",
        (
            File(
                _NAB,
                "Twitter_volume_AAPL.csv",
                368_111,
                "826f5cf404c2890784a7824f7102fd00cb134a4948e12e44ec320d095cbbc217",
            ),
            File(
                _NAB,
                "Twitter_volume_AMZN.csv",
                364_666,
                "234f5e63f19a62720dfb7ccfd6ecc8349b94d93b33ef8aafbdb17edda0b654f3",
            ),
            File(
                _NAB,
                "Twitter_volume_CRM.csv",
                350_820,
                "e7133bf26479623d58fc7367107aea1cd7df6020420dece48b0eee4d26cdb28a",
            ),
            File(
                _NAB,
                "Twitter_volume_CVS.csv",
                348_802,
                "f0bdc89cba3dd2265b47069187c750eeae18ef48f76f86067ee26ea1af9c3114",
            ),
            File(
                _NAB,
                "Twitter_volume_FB.csv",
                359_760,
                "a7096bd646759486bda6796b5600cd33a4590f0842bf274ea7acba001b3ba591",
            ),
            File(
                _NAB,
                "Twitter_volume_GOOG.csv",
                361_270,
                "3a39cc23d1ff6a0f234b55298d0c46c21d2e94ddb81a0dad9e1e46e3aaa9ec90",
            ),
            File(
                _NAB,
                "Twitter_volume_IBM.csv",
                351_268,
                "4309bd56d28ddcbdc168e207da9717395fa2e9f74dba41fa768e0f7da8a116fa",
            ),
            File(
                _NAB,
                "Twitter_volume_KO.csv",
                355_283,
                "f3aa8157043c6569911031535bd1f7a73b428b5a2d95238d79b9d5b88ceebbd2",
            ),
            File(
                _NAB,
                "Twitter_volume_PFE.csv",
                348_926,
                "18d2804d6a5dae63fe711baaba9242dce38a32bfade3dcdee1d8a7c1a866e41b",
            ),
            File(
                _NAB,
                "Twitter_volume_UPS.csv",
                350_182,
                "be50f06bbb9d020f37653c8c5cf19af63f77aa0019d8cf10849d91f4af455af4",
            ),
        ),
        "b49684a24239b75842bbad3643f1b6fcc9c030f505e2855fd1b7b3f001f5c3ca",
    ),
    "models": DataSet(
        "The request rates of eight clients of a language model, for 14 days",
        "Alibaba's ServeGen",
        "Apache-2.0",
        (
            File(
                _SERVEGEN,
                "chunk-12-trace.csv",
                171_785,
                "10b7bb8076afb7afe13a40d3fbf84143966f4015b8e994b6241ee4d72f168ada",
            ),
            File(
                _SERVEGEN,
                "chunk-14-trace.csv",
                178_317,
                "36adfa4945b82c74fa3db9c92efb7d2808ba2d680493aba4ee07dd2c049fc9ea",
            ),
            File(
                _SERVEGEN,
                "chunk-17-trace.csv",
                162_518,
                "62fea938a029643d7ebda07c85d3b8d56fa92a0d99524e4c99677d3eedaa569f",
            ),
            File(
                _SERVEGEN,
                "chunk-26-trace.csv",
                171_086,
                "e563f6cd70bc95e17188d7ad02d5a506b31ff5954b9715fa6a5e801f342b4cc6",
            ),
            File(
                _SERVEGEN,
                "chunk-27-trace.csv",
                153_866,
                "aef519b50a285baa66abac43c2e6facf3a1e883522d24701ae8b8a28b5b0519f",
            ),
            File(
                _SERVEGEN,
                "chunk-38-trace.csv",
                174_415,
                "2402b90286efb9b04864084ccf58e7cf204e442f1b4ac15fabdd8e254d8e35d0",
            ),
            File(
                _SERVEGEN,
                "chunk-5-trace.csv",
                174_851,
                "54a61d1d058bdd778c4b637475c23958622ee9a1cfb7f03820d33e193966fbe4",
            ),
            File(
                _SERVEGEN,
                "chunk-8-trace.csv",
                173_388,
                "32c3e5a55e4288f5d821899cd2e043d0e95e7a1af21a57c3ffe6bdfd710da4f2",
            ),
        ),
        "b312d10b8c9d24823b965e49c345cb1c8c43049a492d72ae94a171bbd6ad1a86",
    ),
    "orders": DataSet(
        "A year of an online shop's orders, from December 2010",
        "Daqing Chen; packaged by Allan Quadros",
        "CC0",
        (
            File(
                _RETAIL,
                "onlineretail.rda",
                2_849_492,
                "d686c7ec387fdc64fde3a5b6f1c31d43751735f4053f34c92e677beacf5e0664",
            ),
        ),
        "2294f214a5f8fd6ca6e05fca514b9f36094fa223b591d429e761a4b2e6994c4f",
    ),
    "taxis": DataSet(
        "Taxi trips in each hour from 30 zones of New York, for 61 days",
        "New York City Taxi and Limousine Commission, through Xinyu Chen",
        "MIT",
        (File(_TRANSDIM, "tensor.mat", 1_020_727, "3514ad3922083176215590c4a59563464833b2d889764199de3913f71fff47be"),),
        "ab0378419b11cb9447f82dc473ee08a9623c95627b58e2be0f1febf20a5ad045",
    ),
}


def data_set(name: str) -> DataSet:
    if not isinstance(name, str) or name not in DATA_SETS:
        raise ValueError(f"there is no public log {name!r:.60}; {suggest(str(name), DATA_SETS)}")
    return DATA_SETS[name]
