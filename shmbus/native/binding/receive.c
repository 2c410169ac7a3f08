/* The path of one receive, and the handle that users take it by. */
#include "inbox.h"

#include <poll.h>
#include <sys/eventfd.h>

#define MAX_RETRIES 64
#define MAX_POOLED_PER_BATCH (64 << 20) /* rings do not bound it, and a publisher refills its pool meanwhile */

static bool refresh(Inbox *self)
{
    return discard(PyObject_CallMethod((PyObject *)self, "refresh", NULL)) && !fail_if_closed(self);
}

/* One whose writer has replaced what waited at the cutoff gives the replacement. */
static bool is_too_late(const Inbox *self, const Reader *reader, const struct item *item)
{
    return unlikely(item->record.stamp > self->cutoff) && item->record.stamp <= stamp_now() && !reader->owed;
}

/* Payloads whose slots were reused one after the other make one overrun. */
static inline Occurrence *move_past(Inbox *self, Reader *reader, enum peek kind, struct item *item, Occurrence *copied)
{
    Occurrence *taken = reader_take(reader, kind, item, copied, &self->following);
    if (unlikely(kind == PEEK_OVERRUN) && taken && item->place) {
        taken->missed += fetch_skip_gone(self, reader);
        reader->owed = false;
    }
    return taken;
}

kept_apart
static Occurrence *take_durably(Inbox *self, Reader *reader, enum peek kind, struct item *item, Occurrence *copied, PyObject *taker)
{
    struct reader before = reader->input.reader;
    Occurrence *taken = move_past(self, reader, kind, item, copied);
    if (!taken && !reader->holds) /* skipped, and nothing before it is still being handled */
        reader_release(&reader->input.reader);
    if (taken && !hold(self, reader, taker, &before)) {
        reader->input.reader = before;
        Py_CLEAR(taken);
    }
    return taken;
}

static bool open_pool(Inbox *self)
{
    return !PyErr_Occurred() && discard(PyObject_CallMethod((PyObject *)self, "open_pool", "K", self->unopened_pool));
}

/* The next occurrence, or NULL. With `patiently` false it stops short of anything that could run Python. */
hot_path static Occurrence *take(Inbox *self, PyObject *taker, bool patiently)
{
    Occurrence *taken;
    for (int retries = 0; !(taken = self->following);) {
        struct input *input = NULL;
        struct item item;
        if (unlikely(self->is_copying)) {
            if (!patiently || (let_others_finish(), fail_if_closed(self)))
                return NULL;
            continue;
        }
        enum next found = merge_next(&self->merge, &input, &item);
        if (found == NEXT_EMPTY || (unlikely(found > NEXT_OVERRUN) && !patiently))
            return NULL;
        if (unlikely(found == NEXT_DAMAGED))
            return reader_raise_damaged(reader_of(input)), NULL;
        if (unlikely(found > NEXT_OVERRUN)) {
            if (PyErr_CheckSignals() < 0 || fail_if_closed(self) || ++retries > MAX_RETRIES)
                return NULL;
            if (found == NEXT_STALE && !refresh(self))
                return NULL;
            continue;
        }
        Reader *reader = reader_of(input);
        if (is_too_late(self, reader, &item)) {
            input->held = true;
            continue;
        }
        Occurrence *copied = NULL;
        if (found == NEXT_RECORD && unlikely(needs_fetching(&item.record))) {
            enum fetched outcome = fetch(self, reader, &item, &copied);
            if (outcome == FETCH_AGAIN || outcome == FETCH_UNOPENED) {
                if (!patiently || PyErr_Occurred() || (outcome == FETCH_UNOPENED && !open_pool(self)) || fail_if_closed(self))
                    return NULL;
                continue;
            }
            if (outcome == FETCH_GONE)
                found = NEXT_OVERRUN, item.missed++;
        } else if (found == NEXT_RECORD) {
            copied = reader_copy(reader, &item);
        }
        if (unlikely(reader->durable)) {
            taken = take_durably(self, reader, (enum peek)found, &item, copied, taker);
        } else {
            taken = move_past(self, reader, (enum peek)found, &item, copied);
            reader_release(&reader->input.reader);
        }
        if (taken)
            goto took;
        if (PyErr_Occurred() || (reader->lapped && !patiently))
            return NULL;
        if (reader->spare) {
            let_others_run();
            if (fail_if_closed(self))
                return NULL;
        }
    }
    self->following = NULL;
took:
    if (!self->blocked_threads && self->ready_file < 0)
        waiter_took(&self->waiter);
    return taken;
}

/* Ends the taker's holds, and has Python look at those of any others. */
static bool settle(Inbox *self, PyObject *taker)
{
    if (holds_acknowledge(self, taker) && !discard(PyObject_CallMethod((PyObject *)self, "review_holds", NULL)))
        return false;
    return !fail_if_closed(self);
}

static enum next look(Inbox *self)
{
    struct input *input;
    struct item item;
    return self->following || self->is_copying ? NEXT_RECORD : merge_next(&self->merge, &input, &item);
}

/* Makes the descriptor tell the truth, and arms the bell if nothing waits. Never calls into Python. */
static enum next show_readiness(Inbox *self)
{
    enum next found = look(self);
    if (found == NEXT_EMPTY) {
        waiter_arm(&self->waiter, BELL_ASLEEP);
        found = look(self);
    }
    bool ready = (found != NEXT_EMPTY && found != NEXT_STALE) || holds_keep_a_sender_waiting(self);
    eventfd_t count;
    if (ready != self->ready_shown)
        ready ? eventfd_write(self->ready_file, 1) : eventfd_read(self->ready_file, &count);
    self->ready_shown = ready;
    return found;
}

static bool block(Inbox *self, struct wait *wait, bool on_descriptor)
{
    Mapping *bell = (Mapping *)Py_NewRef(self->bell);
    struct pollfd descriptor = {self->ready_file, POLLIN, 0};
    bool intact = true, shuns_signals = self->shuns_signals;
    sigset_t all, before;
    self->blocked_threads++;
    Py_BEGIN_ALLOW_THREADS
    if (shuns_signals) {
        fill_harmless_signals(&all);
        pthread_sigmask(SIG_BLOCK, &all, &before);
    }
    if (on_descriptor) {
        u64 now = now_ns();
        struct timespec longest = as_timespec(wait->until - min_u64(now, wait->until));
        ppoll(&descriptor, 1, &longest, NULL);
    } else {
        intact = wait_block((struct bell_page *)bell->start, wait);
    }
    if (shuns_signals)
        pthread_sigmask(SIG_SETMASK, &before, NULL);
    Py_END_ALLOW_THREADS
    self->blocked_threads--;
    Py_DECREF(bell);
    if (!intact)
        raise_damaged_bell();
    return intact && PyErr_CheckSignals() == 0 && !fail_if_closed(self);
}

static void after_receiving(Inbox *self)
{
    if (unlikely(self->ready_file >= 0) && !self->closed && show_readiness(self) == NEXT_STALE)
        bell_force(self->merge.bell); /* the watching thread will refresh */
}

static Occurrence *wait_and_take(Inbox *self, PyObject *taker, u64 timeout)
{
    struct wait wait = {0};
    u64 now = now_ns(), deadline = now + min_u64(timeout, FOREVER - now);
    Occurrence *taken = NULL;
    for (; now < deadline && !self->interrupted; now = now_ns()) {
        if (self->ready_file >= 0) { /* the watching thread has the bell */
            after_receiving(self);
            wait = (struct wait){.until = min_u64(deadline, now + SLICE)};
            if (!block(self, &wait, true))
                break;
        } else if (!wait.armed) {
            wait_plan(&self->waiter, &wait, now, deadline);
        } else if (!block(self, &wait, false)) {
            break;
        }
        if (unlikely(self->holding) && !settle(self, taker))
            break;
        if ((taken = take(self, taker, true)) || PyErr_Occurred())
            break;
    }
    self->interrupted = false;
    if (!self->closed && wait.step != STEP_POLL) {
        wait_finish(&self->waiter, &wait);
        if (self->blocked_threads) /* this thread may have used up the ring that was meant for all */
            bell_force(self->merge.bell);
    }
    return taken;
}

static inline Occurrence *receive_for(Inbox *self, PyObject *taker, u64 timeout)
{
    PyThreadState *thread = PyThreadState_Get();
    if (unlikely(thread != self->receiver)) {
        self->shared |= self->receiver != NULL;
        self->receiver = thread;
    }
    if (fail_if_closed(self) || (unlikely(self->holding) && !settle(self, taker)))
        return NULL;
    Occurrence *taken = take(self, taker, true);
    return taken || !timeout || PyErr_Occurred() ? taken : wait_and_take(self, taker, timeout);
}

/* It may also be true if it cannot tell. */
static bool runs_event_loop(void)
{
    static PyObject *find_loop;
    PyObject *module = find_loop ? NULL : PyDict_GetItem(PyImport_GetModuleDict(), hooks.asyncio_name);
    if (module && !(find_loop = PyObject_GetAttrString(module, "_get_running_loop")))
        return PyErr_Clear(), true;
    PyObject *loop = find_loop ? PyObject_CallNoArgs(find_loop) : Py_NewRef(Py_None);
    if (!loop)
        PyErr_Clear();
    Py_XDECREF(loop);
    return loop != Py_None;
}

static int depth_of(const PyThreadState *state)
{
#if PY_VERSION_HEX < 0x030C0000
    return state->recursion_remaining;
#else
    return state->py_recursion_remaining;
#endif
}

/* Python knows. Outside an event loop its answer for a thread stays the same, but for a signal handler, which runs deeper. */
static PyObject *find_taker(Inbox *self)
{
    PyThreadState *state = PyThreadState_Get();
    u64 thread = runs_event_loop() ? 0 : PyThreadState_GetID(state);
    if (thread && thread == self->last_thread && depth_of(state) == self->last_depth)
        return Py_NewRef(self->last_threads_taker);
    PyObject *taker = PyObject_CallMethod((PyObject *)self, "current_taker", NULL);
    if (taker && thread) {
        self->last_thread = thread;
        self->last_depth = depth_of(state);
        Py_XSETREF(self->last_threads_taker, Py_NewRef(taker));
    }
    return taker;
}

static inline PyObject *who_takes(Inbox *self)
{
    return self->taker ? Py_NewRef(self->taker) : unlikely(self->durable) ? find_taker(self) : Py_NewRef(Py_False);
}

static inline PyObject *receive(Inbox *self, u64 timeout)
{
    PyObject *taker = who_takes(self), *taken = taker ? (PyObject *)receive_for(self, taker, timeout) : NULL;
    after_receiving(self);
    Py_XDECREF(taker);
    return taken;
}

PyObject *inbox_poll(Inbox *self, PyObject *taker)
{
    PyObject *taken = (PyObject *)receive_for(self, taker, 0);
    after_receiving(self);
    return taken || PyErr_Occurred() ? taken : Py_NewRef(Py_None);
}

PyObject *inbox_receive(Inbox *self, PyObject *const *args, Py_ssize_t nargs, PyObject *kwnames)
{
    static const char *const names[] = {"timeout"};
    PyObject *timeout = Py_None;
    u64 ns = FOREVER;
    if ((nargs || kwnames) && !(parse_arguments("receive", names, 1, args, nargs, kwnames, &timeout) && parse_timeout(timeout, &ns)))
        return NULL;
    PyObject *taken = receive(self, ns);
    return taken || PyErr_Occurred() ? taken : Py_NewRef(Py_None);
}

static PyObject *inbox_receive_many(Inbox *self, PyObject *const *args, Py_ssize_t nargs, PyObject *kwnames)
{
    static const char *const names[] = {"limit", "timeout"};
    PyObject *values[] = {NULL, Py_None};
    u64 timeout;
    if (!parse_arguments("receive_many", names, 2, args, nargs, kwnames, values) || !parse_timeout(values[1], &timeout))
        return NULL;
    bool whole = !values[0] || PyIndex_Check(values[0]);
    Py_ssize_t limit = !values[0] ? 1024 : whole ? PyNumber_AsSsize_t(values[0], NULL) : 0;
    if (limit < 1)
        return PyErr_Occurred() ? NULL : PyErr_Format(whole ? hooks.argument_error : hooks.wrong_type_error,
                                                      "limit must be a whole number from 1 up, not %R", values[0]);
    PyObject *taker = who_takes(self), *batch = taker ? PyList_New(0) : NULL;
    u64 pooled = 0;
    for (Occurrence *taken = batch ? receive_for(self, taker, timeout) : NULL; taken;) {
        pooled += taken->flags & RECORD_POOLED ? contents_of(taken->payload).size : 0;
        bool more = PyList_Append(batch, (PyObject *)taken) == 0 && PyList_GET_SIZE(batch) < limit && pooled < MAX_POOLED_PER_BATCH;
        Py_DECREF(taken);
        taken = more ? take(self, taker, false) : NULL;
        if (more && !taken)
            PyErr_Clear(); /* no memory for another, which must not cost those that were taken */
    }
    after_receiving(self);
    Py_XDECREF(taker);
    if (PyErr_Occurred())
        Py_CLEAR(batch);
    return batch;
}

PyObject *inbox_show_readiness(Inbox *self, PyObject *Py_UNUSED(ignored))
{
    while (!fail_if_closed(self)) {
        if (show_readiness(self) != NEXT_STALE)
            Py_RETURN_NONE;
        if (!refresh(self))
            break;
    }
    return NULL;
}

PyObject *inbox_watch(Inbox *self, PyObject *Py_UNUSED(ignored))
{
    for (u64 next_review = 0; discard(inbox_show_readiness(self, NULL));) {
        struct wait wait = {.step = STEP_SLEEP, .until = now_ns() + SLICE};
        if (!block(self, &wait, false))
            break;
        if (self->holding && wait.until > next_review) { /* those who wait in an event loop do not come by */
            next_review = wait.until + SLICE;
            if (!discard(PyObject_CallMethod((PyObject *)self, "review_holds", NULL)))
                break;
        }
    }
    return NULL;
}

static PyObject *subscription_receive(Handle *self, PyObject *const *args, Py_ssize_t nargs, PyObject *kwnames)
{
    return inbox_receive((Inbox *)self->inner, args, nargs, kwnames);
}

static PyObject *subscription_receive_many(Handle *self, PyObject *const *args, Py_ssize_t nargs, PyObject *kwnames)
{
    return inbox_receive_many((Inbox *)self->inner, args, nargs, kwnames);
}

static PyObject *subscription_next(Handle *self)
{
    Inbox *inbox = (Inbox *)self->inner;
    PyObject *taken = receive(inbox, FOREVER);
    if (!taken && inbox->closed && PyErr_ExceptionMatches(hooks.closed_error) && !inbox->inherited)
        PyErr_Clear();
    return taken;
}

static PyObject *subscription_new(PyTypeObject *type, PyObject *args, PyObject *Py_UNUSED(kwargs))
{
    return handle_new(type, args, &InboxType);
}

static void subscription_dealloc(Handle *self)
{
    if (self->inner)
        inbox_desert((Inbox *)self->inner);
    handle_dealloc(self);
}

static PyMethodDef subscription_methods[] = {
    {"receive", METHOD(subscription_receive), METH_FASTCALL | METH_KEYWORDS,
     "receive($self, /, timeout=None)\n--\n\nThe next occurrence, or None once `timeout` seconds have passed."},
    {"receive_many", METHOD(subscription_receive_many), METH_FASTCALL | METH_KEYWORDS,
     "receive_many($self, /, limit=1024, timeout=None)\n--\n\n"
     "Wait for one occurrence, and return it with those behind it: at most `limit`, or none on timeout."},
    {0},
};

PyTypeObject SubscriptionType = {
    PyVarObject_HEAD_INIT(NULL, 0)
    .tp_name = "shmbus.native._core.Subscription",
    .tp_base = &HandleType,
    .tp_flags = Py_TPFLAGS_BASETYPE,
    .tp_new = subscription_new,
    .tp_dealloc = (destructor)subscription_dealloc,
    .tp_iter = PyObject_SelfIter,
    .tp_iternext = (iternextfunc)subscription_next,
    .tp_methods = subscription_methods,
};
