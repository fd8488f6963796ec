"""Models that a user could have written against release 0.1.0. Stored pickles name them, so they stay here."""

import bqr


class Survey(bqr.Model):
    def __init__(self, formula, data, *, weight, cluster=None):
        super().__init__(formula, data, cluster=cluster, columns=(weight,))
        self.weight = self.design.data[weight].to_numpy()

    def problem(self, tau, weights=None):
        w = self.weight * (1 if weights is None else weights)
        return bqr.Problem(self.design, self.design.y, w, (1 - tau) * w)


class Labelled(bqr.SemiCompeting):
    def __init__(self, *arguments, label, **options):
        super().__init__(*arguments, **options)
        self.label = label
