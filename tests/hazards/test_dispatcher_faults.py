"""Dispatchers and consumers that are killed or stopped under load."""

import random
import select
import time

import shmbus

from support import PATIENCE, dispatch, internal_publisher, number_of, numbered, sized, take, wait_until


def test_a_dispatcher_killed_again_and_again_loses_repeats_and_reorders_nothing(name, bus, spawn):
    def produce(parent, topic):
        with shmbus.Bus(name, via="main") as own:
            publisher, number = internal_publisher(own, topic, patient=True), 0
            while number % 64 or not parent.poll():
                assert publisher.publish(numbered(number, number % 200))
                number += 1
        return number

    def collect():
        """Returns how many occurrences the three subscriptions have had so far."""
        for subscription, seen in zip(subscriptions, received, strict=True):
            seen += (2 * number_of(each.data) + (each.topic == "b") for each in subscription.receive_many(20000, 0))
        return [len(seen) for seen in received]

    subscriptions, received = [bus.subscribe("*", depth=3000) for _ in range(3)], [[], [], []]
    producers, chance = [spawn(produce, topic) for topic in "ab"], random.Random(5)
    for _ in range(sized(50, 200)):
        dispatcher = spawn(dispatch, name)
        dispatcher.receive()
        assert select.select([subscriptions[0]], [], [], PATIENCE)[0]
        time.sleep(chance.random() / 5000)  # so that the kill comes at any point of its work
        dispatcher.close()
        collect()
    spawn(dispatch, name)
    for producer in producers:
        producer.send()
    wait_until(lambda: collect() and all(producer.poll() for producer in producers))
    published = [producer.result() for producer in producers]
    wait_until(lambda: collect() == [sum(published)] * 3)
    assert received[0] == received[1] == received[2]
    for topic, count in enumerate(published):
        assert [code // 2 for code in received[0] if code % 2 == topic] == list(range(count))


def test_a_via_publisher_goes_on_while_all_others_are_stopped_and_they_are_only_stalled(name, bus, spawn, dispatcher):
    def consume(parent):
        with shmbus.Bus(name, participant="consumer") as own:
            subscription = own.subscribe("n", overflow="block")
            parent.send()
            return [each.missed or each.data for each in take(subscription, 10)]

    def states():
        return {each.name: each.state for each in shmbus.snapshot(name).participants if each.name != "test"}

    consumer = spawn(consume)
    consumer.receive()
    with shmbus.Bus(name, via="main", participant="test", queue_depth=10) as producer:
        publisher = producer.publisher("n")
        for child in (consumer, dispatcher):
            child.stop()
        assert publisher.publish_many(range(100_000)) == 10
        wait_until(lambda: states() == {"consumer": "stalled", "dispatcher": "stalled"})
        for child in (consumer, dispatcher):
            child.resume()
        assert consumer.result() == [*range(9), 100_000 - 9]
