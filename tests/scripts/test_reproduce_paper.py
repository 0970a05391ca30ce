import reproduce_paper
from support.reproduction import studies
from support.reproduction.claims import CLAIMS


def test_draws_every_figure_and_prints_every_claim(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(studies, "SWEEP_RATIOS", (0.25, 8.0))
    assert reproduce_paper.main(["--out", str(tmp_path), "--trials", "2000"]) == 0
    assert [file.read_bytes()[:4] for file in tmp_path.iterdir()] == [b"\x89PNG"] * 7
    rows = [line.split("|")[1:-1] for line in capsys.readouterr().out.splitlines() if "|" in line]
    ours = {(study.strip(), what.strip()): value for study, what, _, value in rows[2:]}
    assert len(ours) == len(CLAIMS)
    assert 70 < float(ours["large", "mean: best below uncoded"].strip(" %")) < 80
