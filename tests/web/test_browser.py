import json
import re
import signal

import numpy as np
import pytest
from playwright.sync_api import expect

import shmbus
from tools.capture_page import copy_of_bench

from support import PATIENCE, wait_until

MARKUP = "<img/src=x/onerror=document.title=1337<b{a|b}]]"


def press(page, label):
    page.get_by_role("button", name=label, exact=True).click()


def open_view(page, name):
    page.get_by_role("navigation").get_by_role("link", name=name).press("Enter")


def set_point(page, topic, value):
    page.get_by_label(topic, exact=True).fill(value)
    page.keyboard.press("Enter")


def chart(page, name):
    return page.locator(".chart", has_text=name).get_by_role("img")


def inked_rows(plot):
    """The share of a chart's height in which there is something as dark as a line."""
    return plot.locator("canvas").evaluate(
        """canvas => {
            const {data, width, height} = canvas.getContext("2d").getImageData(70, 0, canvas.width - 70, canvas.height)
            const rows = new Set()
            for (let at = 0; at < data.length; at += 4)
                if (data[at] < 100 && data[at + 1] < 60 && data[at + 3] > 128) rows.add(at / 4 / width | 0)
            return rows.size / height
        }"""
    )


@pytest.mark.alone
def test_a_trip_on_the_bench_is_seen_acknowledged_and_kept_and_the_drive_runs_again(tmp_path, browsing):
    def is_powered():
        return (power := rig.bus.read("simulation.power")) and power.data["on"]

    def acknowledged_until_it_runs():
        """A busy machine may have tripped it for silence too."""
        for button in page.get_by_role("button", name="Acknowledge bench.").all():
            button.dispatch_event("click", timeout=1000)
        return is_powered()

    with (
        shmbus.testing.run(copy_of_bench(tmp_path), without=["camera"]) as rig,
        browsing(re.findall(r"http://\S+", rig.output)[0]) as page,
    ):
        wait_until(acknowledged_until_it_runs)
        set_point(page, "simulation.heat", "200")
        alarm = page.locator(".alarm", has_text="bench.overtemp")
        expect(alarm).to_contain_text("active")
        wait_until(lambda: not is_powered())
        open_view(page, "Trends")
        hot = re.compile(r"to ([89]\d|\d{3})\b.*marked: .*bench\.overtemp")
        expect(chart(page, "drive.temperature")).to_have_accessible_name(hot)
        assert inked_rows(chart(page, "drive.temperature")) > 0.3

        set_point(page, "simulation.heat", "-100")
        rig.expect("drive.temperature", where=lambda degrees: degrees < 60, within=PATIENCE)
        assert not is_powered()
        open_view(page, "Alarms")
        press(page, "Acknowledge bench.overtemp")
        expect(page.locator("#journal")).to_contain_text("acknowledged by the page")
        wait_until(acknowledged_until_it_runs)
        set_point(page, "panel.setpoint", "900")
        rig.expect("bench.speed", where=lambda speed: speed == 900, within=PATIENCE)

        expect(page.locator("#journal")).to_contain_text("panel.setpoint")
        rig.kill("panel")
        expect(page.locator("#journal")).not_to_contain_text("panel.setpoint")  # so this is from its successor
        press(page, "Stop bench")  # with the same address and token
        page.get_by_role("dialog").get_by_role("button", name="Stop").click()
        wait_until(lambda: not is_powered())

    kept = [each for path in tmp_path.glob("bench/trip-*.mcap") for each in shmbus.read_mcap(path, "drive.temperature")]
    assert min(each.data for each in kept) < 30 < 80 < max(each.data for each in kept)


def test_every_view_shows_text_as_text_and_fits_a_tablet(name, served, browsing):
    topic, words = f"{MARKUP}.{'long' * 40}", f"<script>{MARKUP}></script>"
    server = served(control=True, set=("panel.*",), trend=(topic, "spike"))
    with (
        shmbus.Bus(name, participant=words) as bus,
        shmbus.Controller(bus, MARKUP) as controller,
        bus.subscribe(f"{MARKUP}.misspelt"),
        browsing(server.address, viewport={"width": 768, "height": 1024}) as page,
    ):
        expect(page.get_by_text("No alarms.")).to_be_visible()
        controller.event(MARKUP, signal="t", above=80, severity="error", context=lambda: words)
        controller.event("dark", signal="absent")
        controller.start()
        controller.step({"t": 90})
        bus.publish(topic, {words: 1.5, "words": words})
        bus.publish("camera", np.zeros((4, 4)))
        bus.publisher("spike").publish_many([0] * 3000 + [5] + [0] * 3000)
        for view in ("Alarms", "Trends", "Topics", "Plant"):
            open_view(page, view)
            expect(shown := page.locator(f"#{view.lower()}-view:visible")).to_contain_text(words)
            expect(page.locator("#alarm-count")).to_be_in_viewport()
            assert shown.evaluate("view => view.scrollWidth <= view.clientWidth && view.clientWidth < innerWidth")
            assert page.locator("body :is(img, b, script)").count() == 0
        assert page.title() == f"(1) {name}"

        open_view(page, "Trends")
        for _ in range(3):
            page.get_by_role("button", name="Zoom out").click(click_count=2)
            expect(chart(page, "spike")).to_have_accessible_name(re.compile("From 0 to 5"))
            assert inked_rows(chart(page, "spike")) > 0.4
        press(page, "Pause")
        expect(page.locator("#window")).to_contain_text("paused")
        press(page, "Remove spike")
        open_view(page, "Topics")
        expect(page.get_by_role("img", name="Picture of camera")).to_have_attribute("width", "4")
        expect(page.get_by_role("button", name="Trend of spike")).to_have_attribute("aria-pressed", "false")

        open_view(page, "Alarms")
        expect(page.locator("#blind")).to_contain_text(f"{MARKUP}.dark")
        held = []
        page.route("**/api/acknowledge*", lambda route: held.append(route))
        press(page, f"Acknowledge {MARKUP}.{MARKUP}")
        wait_until(lambda: page.wait_for_timeout(10) or held)
        for t in (0, 90):
            controller.step({"t": t})
        held[0].continue_()
        expect(page.get_by_role("status")).to_contain_text("raised again")
        expect(page.locator("#alarm-count")).to_contain_text("1 to acknowledge")

        panel = bus.subscribe("panel.*")
        page.get_by_label("Another topic").fill("panel.speed")
        for typed, outcome in ("12,5", "Nothing was sent"), ("12.5", "panel.speed is set to 12.5"):
            set_point(page, "Its value", typed)
            expect(page.get_by_role("status")).to_contain_text(outcome)
        assert [each.data for each in panel.receive_many(9, 0)] == [12.5]
        press(page, f"Reset {MARKUP}")
        page.get_by_role("dialog").get_by_role("button", name="Reset").click()
        wait_until(lambda: page.wait_for_timeout(10) or controller.state == "config")


def test_it_says_when_it_is_not_live_and_another_site_gets_nothing(name, command, browsing):
    server = command("--set", "speed")
    with browsing(server.address + "#topics") as page:
        lost = page.get_by_role("alert")
        expect(lost).to_contain_text("nothing is running on it")
        with shmbus.Bus(name) as bus:
            speeds = bus.subscribe("speed")
            bus.publisher("t", retain=True).publish(41)
            expect(page.locator("#topics")).to_contain_text("41")
            expect(lost).to_be_hidden()

            server.process.send_signal(signal.SIGSTOP)
            try:
                expect(lost).to_contain_text("Not live")
                expect(page.locator("#alarm-count")).to_have_text("Alarms unknown")
                set_point(page, "speed", "1")
                expect(page.get_by_role("status")).to_contain_text("Nothing was sent")
            finally:
                server.process.send_signal(signal.SIGCONT)
            expect(lost).to_be_hidden()

            other = page.context.browser.new_page()
            assert other.goto(f"http://evil.test:{server.port}/api/state").status == 403  # as after rebinding
            other.route("http://evil.test/", lambda route: route.fulfill(body="another site"))
            other.goto("http://evil.test/")
            order = {"method": "POST", "mode": "no-cors", "body": json.dumps({"topic": "speed", "value": 2})}
            attempt = "([address, options]) => fetch(address, options).then((answer) => answer.text(), () => '')"
            assert other.evaluate(attempt, [server.address.replace("/?", "/api/set?"), order]) == ""
            assert other.evaluate(attempt, [f"{server.origin}/api/state", {}]) == ""
            assert speeds.receive(0) is None
        expect(lost).to_contain_text("nothing is running on it")
