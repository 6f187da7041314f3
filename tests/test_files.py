import pytest

from kvprune import H2O, KVPruneError, KVPruneWarning, PrunedCache
from kvprune.files import atomic_path, decode_text, read_documents
from support import mode_of, random_gates, random_tokens, varied_profile


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("Déjà vu – “été” costs €5.", "cp1252"),
        ("Широкая река медленно несёт свои воды к далёкому северному морю. " * 5, "cp1251"),
    ],
)
def test_a_code_page_is_read_with_a_warning(text, encoding):
    with pytest.warns(KVPruneWarning, match="not UTF-8"):
        assert decode_text(text.encode(encoding), "file") == text


@pytest.mark.parametrize("data", [b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR\0\0\1\0", b"Text with one \0 in it."])
def test_a_binary_file_is_refused(data):
    with pytest.raises(KVPruneError, match="not a text file"):
        decode_text(data, "file")


def test_a_replaced_file_keeps_its_permissions(tmp_path):
    (tmp_path / "file").touch(0o640)
    with atomic_path(tmp_path / "file") as temporary:
        temporary.chmod(0o600)
    assert (tmp_path / "file").stat().st_mode & 0o777 == 0o640


@pytest.mark.parametrize("public", [False, True])
def test_a_file_is_private_while_it_is_replaced(tmp_path, public):
    (tmp_path / "file").touch(0o600)
    with atomic_path(tmp_path / "file", public) as temporary:
        assert mode_of(temporary) == 0o600


def test_a_saved_cache_is_private_but_profiles_and_gates_can_be_shared(llama, tmp_path):
    llama(random_tokens(1, 20), cache=(cache := PrunedCache(llama, H2O(8))))
    cache.save(tmp_path / "cache")
    varied_profile(llama).save(tmp_path / "profile")
    random_gates(llama, tmp_path / "gates")
    modes = {each.name: mode_of(each) for each in tmp_path.iterdir()}
    assert modes == {"cache": 0o600, "profile": 0o644, "gates": 0o644}


@pytest.mark.parametrize("row", ["{broken", '{"body": "b"}'])
def test_a_bad_row_is_named_by_its_line(tmp_path, row):
    (tmp_path / "rows.jsonl").write_text(f'{{"text": "a"}}\n\n{row}\n')
    with pytest.raises(KVPruneError, match="line 3"):
        read_documents(tmp_path / "rows.jsonl")


def test_a_stray_byte_in_utf8_is_named():
    with pytest.raises(KVPruneError, match="damaged at byte 10"):
        decode_text("Déjà vu ".encode() + b"\xff", "file")


def test_a_named_encoding_replaces_the_guess_but_not_a_mark():
    text = "Zażółć gęślą jaźń"
    for encoding in ("cp1250", "utf-16", "utf-8-sig"):
        assert decode_text(text.encode(encoding), "file", "cp1250") == text
    with pytest.raises(KVPruneError, match="not ascii at byte 2"):
        decode_text(text.encode("cp1250"), "file", "ascii")
