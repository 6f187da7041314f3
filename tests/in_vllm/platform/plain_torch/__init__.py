"""For tests only: a platform on which vLLM's official wheel runs on a CPU, in plain torch."""


def platform():
    return "plain_torch.platform.PlainTorch"


def stand_in():
    from plain_torch import operations

    operations.install()
