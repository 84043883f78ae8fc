"""How the servers of a scenario are named in a configuration, and found again in a log."""

import re
import socket

import pytest
from hypothesis import given
from hypothesis import strategies as st

from lb_gym import InputError, PoolClass, System, evaluate, export, make_system
from lb_gym._model.servers import pools_named


def system_with(*classes):
    return System([PoolClass(None, "log:resources=5", servers=own) for own in classes], 1)


@pytest.fixture(autouse=True)
def lookups(monkeypatch):
    """Stands in for the name service, and lists the names that it was asked for."""
    asked = []

    def resolve(host, port):
        asked.append(host)
        known = {"one.example": "192.0.2.1", "two.example": "192.0.2.2"}
        if host not in known:
            raise socket.gaierror(host)
        return [(socket.AF_INET, socket.SOCK_STREAM, 6, "", (known[host], 0))]

    monkeypatch.setattr(socket, "getaddrinfo", resolve)
    return asked


@given(st.lists(st.text("一二é _#a", min_size=1, max_size=3), min_size=2, max_size=8, unique=True))
def test_different_names_are_exported_apart_and_found_again(names):
    servers = [(name, f"192.0.2.1:{port}") for port, name in enumerate(names, 1)]
    system = system_with(servers[:1], servers[1:])
    text = export(system, "jlmu")
    labels = re.findall(r"(?m)^    server (\S+) \S+ check", text)
    assert len(set(labels)) == len(names)
    backends = ["class_1"] + ["class_2"] * (len(names) - 1)
    logged = [f"{backend}/{label}" for backend, label in zip(backends, labels, strict=True)]
    assert pools_named(system, logged) == list(range(len(names)))


def test_a_name_with_a_digest_is_found_after_its_twin_has_left_the_scenario():
    text = export(system_with({"甲": "192.0.2.1:80", "乙": "192.0.2.2:80"}), "jlmu")
    label = re.search(r"server (\S+) 192.0.2.2:80 check", text)[1]
    later = system_with({"a": "192.0.2.3:80", "乙": "192.0.2.2:80"})
    assert pools_named(later, [f"class_1/{label}"]) == [1]


def test_a_mangled_name_that_fits_two_servers_is_refused():
    with pytest.raises(InputError, match="Several servers"):
        pools_named(system_with({"甲": "192.0.2.1:80", "乙": "192.0.2.2:80"}), ["class_1/_"])


def test_a_logged_address_is_matched_to_the_host_that_has_it(lookups):
    addresses = ["localhost:9001", "LOCALHOST:9002", "two.example:80", "one.example:80"]
    system = system_with({f"s{k}": at for k, at in enumerate([*addresses, "[0:0::1]:081"])})
    assert pools_named(system, ["[::1]:9002", "127.0.0.1:9001", "[::1]:81"]) == [1, 0, 4]
    assert lookups == []
    assert pools_named(system, ["192.0.2.1:80", "192.0.2.2:80"]) == [3, 2]


def test_an_address_that_no_host_has_is_refused_with_the_remedy():
    system = system_with({"a": "localhost:80", "b": "gone.example:80"})
    with pytest.raises(InputError, match=r"lacks 192\.0\.2\.9:80\..*give the IP addresses"):
        pools_named(system, ["127.0.0.1:80", "192.0.2.9:80"])


def test_a_log_with_one_more_backend_points_to_where(tmp_path):
    (tmp_path / "log").write_text(
        "".join(
            f"192.0.2.9:5000 [01/Mar/2025:10:00:0{second}.000] in {server} 1/0/2500 10 -- "
            "1/1/0/0/0 0/0\n"
            for second, server in enumerate(["video/a", "api/c", "video/b"])
        )
    )
    system = system_with({"a": "192.0.2.1:80", "b": "192.0.2.2:80"})
    hint = r"lacks api/c\..* --where backend=NAME \(here --where backend=video\)"
    with pytest.raises(InputError, match=hint):
        evaluate(make_system(system, trace=tmp_path / "log"), "recorded")
    with pytest.warns(UserWarning, match="taken for one server.*--where backend=NAME"):
        assert pools_named(system, ["video/a", "api/a"]) == [0, 0]
