/* The path of one publish, and the handle that users take it by.
 *
 * All that can let go of the GIL (encoding, re-routing, waiting for room) comes first and changes nothing.
 * Numbering and writing then happen in one piece, so threads may share a publisher, and an interrupted
 * publish has published nothing. A large copy is the exception: see fan_out.c.
 *
 *   retained publisher                     joiner
 *   store the retained value               raise the generation
 *   full fence                    (J)      full fence
 *   load the generation                    read the retained value
 *
 * (J) Else the joiner could read the old value while the publisher used the old route: a gap.
 */
#include "emitter.h"

#define ITEMS_PER_STAMP 64
#define WALL_OFFSET_LIFE MILLISECONDS

/* The two clocks differ by a constant until someone sets the time, so one reading serves for both. */
static int64_t wall_time(u64 now)
{
    static u64 offset, measured;
    if (unlikely(now - measured > WALL_OFFSET_LIFE)) {
        u64 wall = clock_ns(CLOCK_REALTIME), took = stamp_now() - now;
        if (took > MICROSECONDS / 4)
            return (int64_t)wall;
        offset = wall - (now + took / 2);
        measured = now;
    }
    return (int64_t)(now + offset);
}

static void gather(const void *payload, u8 *to, u32 size)
{
    payload_write(payload, FORM_PACKED, to, size);
}

static inline struct message last_message(const Emitter *self, const struct payload *payload)
{
    const u8 *names = (const u8 *)PyBytes_AS_STRING(self->names);
    return payload->arrays ? (struct message){&self->last, names, payload, gather}
                           : (struct message){&self->last, names, payload->parts.bytes.start, NULL};
}

static inline bool fan_out(Emitter *self, const struct payload *payload)
{
    struct message message = last_message(self, payload);
    const struct route *route = &self->route->route;
    bool accepted = true;
    if (unlikely(payload->size >= COPY_WITHOUT_GIL) && route->count) {
        struct record record = self->last;
        message.record = &record;
        accepted = route_offer_without_gil(self->route, &message);
        if (!self->registry)
            return accepted;
    } else {
        for (size_t i = 0; i < route->count; i++)
            accepted &= writer_offer(route->writers[i], &message);
    }
    store_relaxed(self->counter, self->last.seq);
    return accepted;
}

kept_apart static bool send_unsent(Emitter *self)
{
    if (!self->unsent)
        return true;
    struct payload payload = payload_from(self->unsent, false);
    self->unsent = NULL;
    route_settle(self->route);
    bool accepted = fan_out(self, &payload);
    payload_release(&payload);
    return accepted;
}

/* Python waits for a slice, or says that this publish must not wait for that ring. */
kept_apart bool emitter_wait(Emitter *self, Writer *writer, u64 size, u64 through, struct waiting *waiting)
{
    static u64 tickets;
    if (!waiting->since) {
        waiting->since = now_ns();
        waiting->patience.ticket = ++tickets;
    }
    Py_INCREF(writer);
    PyObject *may_wait = PyObject_CallMethod((PyObject *)self, "wait_for_room", "O(KK)d", writer, size, through,
                                             (double)waiting->since / 1e9);
    if (may_wait == Py_False)
        writer->writer.excused = waiting->patience.ticket;
    Py_DECREF(writer);
    return discard(may_wait);
}

kept_apart static bool wait_for_other_threads(Emitter *self, u64 size, bool has_waited)
{
    if (!self->is_storing)
        return route_wait_for_turn(self->route, size >= COPY_WITHOUT_GIL, has_waited);
    let_others_finish();
    return true;
}

/* Returns once the route is current and has room for `size` bytes, with the GIL held since that was checked. */
static inline bool make_ready(Emitter *self, u64 wanted_size, bool *accepted, struct waiting *waiting)
{
    for (bool has_waited = false;;) {
        if (unlikely(fail_if_closed(self)))
            return false;
        if (unlikely(self->routed < self->wanted || !self->route)) {
            if (!discard(PyObject_CallMethod((PyObject *)self, "reroute", NULL)))
                return false;
            self->wanted = min_u64(self->wanted, load_acquire(self->generation)); /* lower only after damage */
            continue;
        }
        u64 size = self->unsent ? record_size(&self->last) : wanted_size;
        if (unlikely(writers_in_demand) && wait_for_other_threads(self, size, has_waited)) {
            has_waited = true;
            continue;
        }
        size_t blocker = route_blocker(&self->route->route, size, &waiting->patience);
        if (unlikely(blocker < self->route->route.count)) {
            if (!emitter_wait(self, (Writer *)PyTuple_GET_ITEM(self->route->writers, blocker), size, 0, waiting))
                return false;
            self->wanted = load_acquire(self->generation);
            continue;
        }
        if (!self->unsent)
            return true;
        bool sent = send_unsent(self);
        if (accepted) {
            *accepted = sent;
            return true;
        }
    }
}

/* The value is stored, so whatever has interrupted its sending, a joiner has to get it if at all possible. */
void emitter_send_stored(Emitter *self)
{
    PyObject *type, *error, *traceback;
    PyErr_Fetch(&type, &error, &traceback);
    if (self->unsent && self->routed < self->wanted)
        discard(PyObject_CallMethod((PyObject *)self, "reroute", NULL));
    send_unsent(self);
    PyErr_Restore(type, error, traceback);
}

static bool store(Emitter *self, const struct payload *payload)
{
    struct message message = last_message(self, payload);
    if (payload->size < COPY_WITHOUT_GIL)
        return retained_store(&self->retained, &message);
    bool stored;
    int error;
    writers_in_demand++;
    self->is_storing = true;
    Py_BEGIN_ALLOW_THREADS
    stored = retained_store(&self->retained, &message);
    error = errno;
    Py_END_ALLOW_THREADS
    self->is_storing = false;
    writers_in_demand--;
    errno = error;
    return stored;
}

/* Stores `last` as the retained value, then sends it. */
kept_apart static int retain_and_fan_out(Emitter *self, const struct payload *payload, struct waiting *waiting)
{
    if (!store(self, payload)) {
        self->last.seq--;
        discard(PyObject_CallMethod((PyObject *)self, "store_failed", "iI", errno, self->last.payload_size));
        return -1;
    }
    fence(seq_cst); /* (J) */
    self->wanted = load_acquire(self->generation);
    if (self->routed >= self->wanted && payload->size < COPY_WITHOUT_GIL)
        return fan_out(self, payload);
    bool accepted = true; /* another thread may be the one to send it */
    self->unsent = Py_NewRef(payload->owner);
    if (make_ready(self, 0, &accepted, waiting))
        return accepted;
    emitter_send_stored(self);
    if (!self->closed || !PyErr_ExceptionMatches(hooks.closed_error))
        return -1;
    PyErr_Clear(); /* the close came too late for this one */
    return accepted;
}

/* A retained value is kept as bytes, and needs a descriptor if it is too large for its page. */
kept_apart static bool prepare_store(Emitter *self, struct payload *payload)
{
    PyObject *packed = payload_pack(payload);
    if (!packed)
        return false;
    payload_release(payload);
    *payload = payload_from(packed, payload->raw);
    return self->retained.file >= 0 || record_size_with(&self->last, (u32)payload->size) <= RETAINED_SLOT_SIZE ||
           discard(PyObject_CallMethod((PyObject *)self, "open_store", NULL));
}

/* All that can be wrong with the payloads shows here, before any is published. */
static inline bool admit(Emitter *self, struct payload *payloads, size_t count)
{
    if (unlikely(self->last.flags & RECORD_POOLED))
        return pool_admit(self, payloads, count);
    for (struct payload *each = payloads; each < payloads + count; each++) {
        if (unlikely(each->size > self->max_payload))
            return discard(PyObject_CallMethod((PyObject *)self, "refuse_size", "K", each->size)); /* raises */
        if (unlikely(self->store) && !prepare_store(self, each))
            return false;
    }
    return true;
}

/* `now` is read unless the caller has a recent one. */
static inline void number_next(Emitter *self, const struct payload *payload, u64 now)
{
    struct record *record = &self->last;
    /* Stamps rise strictly, so that a joiner can tell by them which records its retained value covers. */
    record->stamp = max_u64(now ? now : stamp_now(), record->stamp + 1);
    record->wall_ns = wall_time(record->stamp);
    record->seq++;
    record->payload_size = (u32)payload->size;
    record->flags = (u8)((record->flags & ~RECORD_RAW) | (payload->raw ? RECORD_RAW : 0));
}

bool emitter_prepare_ref(Emitter *self, struct waiting *waiting)
{
    self->wanted = load_acquire(self->generation);
    return make_ready(self, record_size_with(&self->last, sizeof(struct slot_ref)), NULL, waiting);
}

int emitter_write_ref(Emitter *self, const struct slot_ref *ref, bool raw)
{
    struct payload payload = {.parts.bytes = {(const u8 *)ref, sizeof *ref}, .size = sizeof *ref, .raw = raw};
    number_next(self, &payload, 0);
    return fan_out(self, &payload);
}

static inline int publish_payload(Emitter *self, const struct payload *payload, u64 now)
{
    if (unlikely(self->last.flags & RECORD_POOLED))
        return pool_publish(self, payload);
    struct waiting waiting = {.patience = self->patience};
    self->wanted = load_acquire(self->generation);
    if (!make_ready(self, record_size_with(&self->last, (u32)payload->size), NULL, &waiting))
        return -1;
    number_next(self, payload, now);
    return self->store ? retain_and_fan_out(self, payload, &waiting) : fan_out(self, payload);
}

static inline PyObject *publish_and_release(Emitter *self, struct payload *payload)
{
    int accepted = admit(self, payload, 1) ? publish_payload(self, payload, 0) : -1;
    payload_release(payload);
    return as_result(accepted);
}

static inline bool encode(Emitter *self, PyObject *data, struct payload *payload)
{
    if (encode_quickly(data, self->declared, self->encode_declared, payload))
        return true;
    PyObject *encoded = PyErr_Occurred() ? NULL : PyObject_CallMethod((PyObject *)self, "encode_apart", "(O)", data);
    bool is_encoded = encoded && payload_parse(encoded, payload);
    Py_XDECREF(encoded);
    return is_encoded;
}

hot_path PyObject *emitter_publish(Emitter *self, PyObject *const *args, Py_ssize_t nargs, PyObject *kwnames)
{
    static const char *const names[] = {"data"};
    PyObject *data = Py_None;
    struct payload payload;
    if (nargs == 1 && !kwnames)
        data = args[0];
    else if (!parse_arguments("publish", names, 1, args, nargs, kwnames, &data))
        return NULL;
    return !fail_if_closed(self) && encode(self, data, &payload) ? publish_and_release(self, &payload) : NULL;
}

PyObject *emitter_publish_encoded(Emitter *self, PyObject *args)
{
    PyObject *bytes;
    int raw;
    if (!PyArg_ParseTuple(args, "Sp", &bytes, &raw) || fail_if_closed(self))
        return NULL;
    struct payload payload = payload_from(Py_NewRef(bytes), raw);
    return publish_and_release(self, &payload);
}

PyObject *emitter_report_missed(Emitter *self, PyObject *count_object)
{
    u64 count = PyLong_AsUnsignedLongLong(count_object);
    if (PyErr_Occurred() || fail_if_closed(self))
        return NULL;
    if (count >> 48) /* a ring's 64-bit index has to outlast any number of these */
        return PyErr_Format(hooks.argument_error, "%llu is too many to have been missed", (unsigned long long)count);
    self->wanted = load_acquire(self->generation);
    if (!make_ready(self, 0, NULL, &(struct waiting){.patience = self->patience}))
        return NULL;
    for (size_t i = 0; count && i < self->route->route.count; i++)
        if (self->route->route.writers[i]->ring.shared)
            writer_lose(self->route->route.writers[i], count, stamp_now());
    Py_RETURN_NONE;
}

hot_path static PyObject *emitter_publish_many(Emitter *self, PyObject *const *args, Py_ssize_t nargs, PyObject *kwnames)
{
    static const char *const names[] = {"items"};
    PyObject *given = Py_None;
    if (!parse_arguments("publish_many", names, 1, args, nargs, kwnames, &given) || fail_if_closed(self))
        return NULL;
    if (PyUnicode_Check(given) || PyBytes_Check(given) || PyByteArray_Check(given) || PyDict_Check(given) ||
        !(Py_TYPE(given)->tp_iter || PySequence_Check(given)))
        return PyErr_Format(hooks.wrong_type_error, "publish_many takes a list or other iterable of payloads, not a %s; "
                            "for one payload, call publish", Py_TYPE(given)->tp_name);
    PyObject *items = PySequence_Tuple(given);
    if (!items)
        return NULL;
    Py_ssize_t count = PyTuple_GET_SIZE(items), encoded = 0, accepted = 0;
    struct payload *payloads = PyMem_Calloc((size_t)count, sizeof *payloads);
    if (!payloads)
        PyErr_NoMemory();
    bool ready = payloads;
    while (ready && encoded < count && (ready = encode(self, PyTuple_GET_ITEM(items, encoded), &payloads[encoded])))
        encoded++;
    ready = ready && admit(self, payloads, (size_t)count);

    u64 now = 0;
    for (Py_ssize_t i = 0; ready && i < count; i++) {
        if (i % ITEMS_PER_STAMP == 0) {
            if (PyErr_CheckSignals() < 0)
                break;
            now = stamp_now();
        }
        int result = publish_payload(self, &payloads[i], now);
        if (result < 0)
            break;
        accepted += result;
        if (payloads[i].size >= COPY_WITHOUT_GIL) /* other threads may have published since the clock was read */
            now = 0;
    }
    while (encoded > 0)
        payload_release(&payloads[--encoded]);
    PyMem_Free(payloads);
    Py_DECREF(items);
    return PyErr_Occurred() ? NULL : PyLong_FromSsize_t(accepted);
}

PyObject *emitter_clear(Emitter *self, PyObject *Py_UNUSED(ignored))
{
    if (fail_if_closed(self))
        return NULL;
    if (!self->store)
        return PyErr_Format(hooks.argument_error, "there is nothing to clear: this publisher was made without retain=True");
    retained_clear(&self->retained);
    Py_RETURN_NONE;
}

static PyObject *publisher_publish(Handle *self, PyObject *const *args, Py_ssize_t nargs, PyObject *kwnames)
{
    return emitter_publish((Emitter *)self->inner, args, nargs, kwnames);
}

static PyObject *publisher_publish_many(Handle *self, PyObject *const *args, Py_ssize_t nargs, PyObject *kwnames)
{
    return emitter_publish_many((Emitter *)self->inner, args, nargs, kwnames);
}

static PyObject *publisher_clear(Handle *self, PyObject *Py_UNUSED(ignored))
{
    return emitter_clear((Emitter *)self->inner, NULL);
}

static PyObject *publisher_new(PyTypeObject *type, PyObject *args, PyObject *Py_UNUSED(kwargs))
{
    return handle_new(type, args, &EmitterType);
}

static PyMethodDef publisher_methods[] = {
    {"publish", METHOD(publisher_publish), METH_FASTCALL | METH_KEYWORDS,
     "publish($self, /, data=None)\n--\n\nPublish one occurrence. False if a queue could not take it."},
    {"publish_many", METHOD(publisher_publish_many), METH_FASTCALL | METH_KEYWORDS,
     "publish_many($self, /, items)\n--\n\nPublish each item, or none if one cannot be encoded. "
     "Returns how many of them every queue took."},
    {"clear", METHOD(publisher_clear), METH_NOARGS, "clear($self, /)\n--\n\nWithdraw the retained value."},
    {0},
};

PyTypeObject PublisherType = {
    PyVarObject_HEAD_INIT(NULL, 0)
    .tp_name = "shmbus.native._core.Publisher",
    .tp_base = &HandleType,
    .tp_flags = Py_TPFLAGS_BASETYPE,
    .tp_new = publisher_new,
    .tp_methods = publisher_methods,
};
