"""The Intan source, against a mock with RHX's habits."""

import socket
import struct
import threading

import numpy as np
import pytest

from rigtool.rig.acquisition import source as source_module
from rigtool.rig.acquisition.intan_wire import WaveformParser
from rigtool.rig.acquisition.source import SourceStats
from rigtool.settings.rig import PhotodiodeSettings
from tests.rig.acquisition.rhx import Rhx

LINE_2 = PhotodiodeSettings(line=2)


def started(rhx, photodiode=None, **keys):
    source = rhx.open_source(photodiode, **keys)
    rhx.commands.press_connect()
    rhx.advance(1.5)
    return source


def assert_unbroken(rhx):
    samples = rhx.spike_samples()
    assert len(samples) > 100 and samples[-1] == rhx.sample - 123
    assert set(np.diff(samples)) == {128} and not rhx.gaps_s()


def test_one_press_gives_every_spike_and_edge_through_a_wrap_of_the_counter():
    with Rhx(sample=2**32 - 128 * 150) as rhx:
        source = started(rhx, LINE_2)
        assert_unbroken(rhx)
        edges = rhx.edge_samples()
        assert edges[0] < 2**32 < edges[-1] == rhx.sample - 128 and set(np.diff(edges)) == {128}
        stats = source.stats
        assert (stats.sample_rate_hz, stats.restarts, stats.malformed) == (20_000, 0, 0)
        assert stats.advice == ""
        rhx.received.clear()
        rhx.advance(3)
        assert not rhx.received  # While all is well, RHX is left alone.


def test_each_use_needs_one_press_and_says_so():
    with Rhx() as rhx:
        started(rhx)
        source = rhx.open_source()
        rhx.advance(1)
        assert not rhx.events and "Connect on the Commands tab" in source.explain_silence()
        rhx.commands.press_connect()
        rhx.advance(1.5)
        assert_unbroken(rhx)


@pytest.mark.parametrize("photodiode", [None, LINE_2, PhotodiodeSettings(channel="1")])
def test_bare_timestamps_are_a_clock(photodiode):
    with Rhx(has_lines=False) as rhx:
        stats = started(rhx, photodiode).stats
        assert_unbroken(rhx)
        rhx.units = []
        rhx.advance(2.5)
    assert rhx.messages[-1].now_s == rhx.sample / 20_000 and not rhx.gaps_s()
    assert not stats.malformed and ("no input for the photodiode" in stats.advice) == bool(
        photodiode
    )


def test_data_ports_that_were_opened_by_hand_need_no_commands():
    with Rhx() as rhx:
        rhx.waveforms.press_connect()
        rhx.spikes.press_connect()
        source = rhx.open_source(sample_rate_hz=20_000)
        rhx.advance(1.5)
        assert_unbroken(rhx)
        assert source.stats.advice == ""


@pytest.mark.parametrize("by_hand", [False, True])
def test_a_spike_port_that_closes_is_opened_again_and_the_gap_is_left_out(by_hand):
    with Rhx() as rhx:
        started(rhx)
        rhx.spikes.hang_up()
        if by_hand:  # So soon that the ticks show no jump.
            rhx.advance(0.1)
            rhx.spikes.press_connect()
        rhx.advance(2.5)
        assert len(rhx.gaps_s()) == 1 and rhx.unnoticed_loss_s() == 0
        assert rhx.spike_samples()[-1] == rhx.sample - 123


def test_a_port_that_goes_quiet_without_closing_is_found_in_about_a_second():
    with Rhx() as rhx:
        started(rhx)
        rhx.spikes.press_disconnect()
        rhx.advance(3)
        assert rhx.unnoticed_loss_s() < 1.1 and rhx.spike_samples()[-1] == rhx.sample - 123


def test_a_gap_in_the_waveforms_makes_no_false_edge():
    with Rhx() as rhx:
        started(rhx, LINE_2)
        rhx.sample += 128 * 4 + 64
        rhx.advance(0.2)
    assert not (rhx.edge_samples() % 128).any()


def test_rhx_started_again_at_another_rate_is_followed():
    with Rhx() as rhx:
        source = started(rhx)
        rhx.quit()
        rhx.advance(0.5)
        assert "Connect on the Commands tab" in source.explain_silence()
        rhx.rate_hz, rhx.sample, rhx.events = 30_000, 0, []
        rhx.commands.press_connect()
        rhx.advance(1.5)
    assert rhx.messages[-1].now_s == rhx.sample / 30_000 and source.stats.restarts == 1


@pytest.mark.parametrize(("given_hz", "used_hz"), [(30_000, 20_000), (20_000.4, 20_000.4)])
def test_a_wrong_rate_in_the_rig_file_is_overruled_and_a_measured_one_kept(given_hz, used_hz):
    with Rhx() as rhx:
        stats = started(rhx, sample_rate_hz=given_hz).stats
    assert stats.sample_rate_hz == used_hz and ("not used" in stats.advice) == (given_hz != used_hz)


def test_another_program_keeps_its_port():
    with Rhx() as rhx:
        rhx.waveforms.press_connect()
        with socket.create_connection(("127.0.0.1", rhx.waveforms.number)):
            rhx.serve()
            source = started(rhx)
            assert rhx.waveforms.status == "Connected" and len(rhx.spike_samples()) > 100
            assert "waveform port is not open. Another program" in source.stats.advice
    assert "execute connecttcpwaveformdataoutput" not in rhx.received


def test_a_data_port_elsewhere_and_a_deaf_command_port_are_explained():
    with Rhx() as rhx:
        number, rhx.spikes.number = rhx.spikes.number, 0
        assert f"host and port to 127.0.0.1 and {number}" in started(rhx).explain_silence()
        assert not rhx.messages
    with Rhx() as rhx:
        rhx.is_deaf = True
        source = started(rhx)
        rhx.advance(2.5)
        assert "does not answer commands" in source.explain_silence() and len(rhx.received) == 3


def test_a_unit_over_the_limit_costs_the_others_nothing(monkeypatch):
    monkeypatch.setattr(source_module, "MAX_UNITS", 1)
    with Rhx() as rhx:
        rhx.units.append(b"A-008")
        stats = started(rhx).stats
        assert_unbroken(rhx)
    assert "over 1 units" in stats.last_problem


def test_rubbish_among_the_spikes_is_a_gap():
    with Rhx() as rhx:
        started(rhx)
        rhx.spikes.write(bytes(28))
        rhx.advance(0.3)
    assert len(rhx.gaps_s()) == 1


def test_a_flood_of_false_blocks_is_given_up_on():
    stats = SourceStats()
    assert not WaveformParser(stats).feed(struct.pack("<I", 0x2EF07A08) * 2**18)
    assert stats.malformed == 101


def test_a_slow_name_server_does_not_hold_up_a_read(monkeypatch):
    answered = threading.Event()
    monkeypatch.setattr(socket, "gethostbyname", lambda _: answered.wait(60) and "127.0.0.1")
    with Rhx() as rhx:
        started(rhx, host="localhost")
        assert not rhx.events
        answered.set()
        rhx.advance(2)
        assert_unbroken(rhx)
