def table(counts):
    return {
        one.name: list(zip(one.times.tolist(), one.counts.tolist(), strict=True)) for one in counts
    }
