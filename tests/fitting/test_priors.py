import pytest
from bilby.core.prior import PriorDict

from monitor.errors import InputError
from monitor.fitting.priors import parse_sampler_kwargs, read_prior_file

TEXT = """# Widths are in days.
beta_S0 = LogUniform(minimum=1e-9, maximum=1e-8, name='beta_S0', latex_label='width')

C0_S0=bilby.core.prior.Gaussian(mu=-1, sigma=2, name='C0_S0', latex_label='height')
"""


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_prior_file_means_what_it_does_to_bilby(tmp_path, encoding):
    (tmp_path / "plain").write_text(TEXT)
    (tmp_path / "saved").write_text(TEXT, encoding, newline="\r\n")
    assert read_prior_file(tmp_path / "saved") == dict(PriorDict(str(tmp_path / "plain")))


def test_numbers_fix_a_parameter_and_kookaburras_spike_is_known(tmp_path):
    path = tmp_path / "priors"
    path.write_text("sigma = 2  # known\nC1_S0 = SpikeAndSlab(slab=Uniform(0, 3), mix=0.25)")
    priors = read_prior_file(path)
    assert (priors["sigma"].peak, priors["C1_S0"].spike_height) == (2, 0.25)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("C0_S0 = open('made', 'w')", "open is not one of"),
        ("C0_S0 = Uniform(0, open('made', 'w'))", "open is not one of"),
        ("C0_S0 = elsewhere.Uniform(0, 1)", "elsewhere.Uniform is not one of"),
        ("C0_S0 = Uniform(0, np.pi)", "np.pi is not a plain number"),
        ("C0_S0 = Uniform(0, 1", "never closed"),
        ("C0_S0 = Uniform(1, 0)", "maximum"),
        ("C0_S0 = Uniform(0, 1e999)", "not a finite"),
        ("C0_S0 = Uniform(low=0)", "low"),
        ("C0_S0 = 0,5", "one number"),
        ("beta_S0 = Gaussian(0, 1)", "above 0"),
        ("sigma = 2", "already has"),
        ("Uniform(0, 1)", "NAME = PRIOR"),
    ],
)
def test_anything_but_literals_and_known_priors_is_refused(tmp_path, monkeypatch, line, cause):
    monkeypatch.chdir(tmp_path)
    (path := tmp_path / "priors").write_text(f"sigma = 1\n{line}\n")
    with pytest.raises(InputError, match=f"line 2: .*{cause}"):
        read_prior_file(path)
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("text", ["{'walks': 5, 'x': [-1.5]}", " dict(walks=5, x=[-1.5])"])
def test_sampler_kwargs_come_in_either_spelling(text):
    assert parse_sampler_kwargs(text) == {"walks": 5, "x": [-1.5]}


@pytest.mark.parametrize("text", ["dict(a=print(1))", "print(1)", "[1]", "{1: 2}", "{'a':", "a=1"])
def test_sampler_kwargs_are_never_evaluated(text, capsys):
    with pytest.raises(InputError, match="plain numbers"):
        parse_sampler_kwargs(text)
    assert capsys.readouterr().out == ""
