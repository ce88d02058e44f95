#include "qnnobs_link.h"
#if QNNOBS_HAS_OBSERVER
#include "qnnobs_floats.h"
#endif

enum { VERSION = 1, HEAD = 5, CRC_SIZE = 2 };
enum { HELLO = 0x01, REPLY = 0x02, STOP = 0x03, STEP = 0x04 };
enum { INFO = 0x81, SAMPLE = 0x82, ESTIMATE = 0x83 };

/* How long the host may be silent before the motor goes off, and how late a reply may be. */
#define WATCHDOG_US (QNNOBS_PERIOD_US > 50000UL ? 5 * QNNOBS_PERIOD_US : 250000UL)

#define EXPONENT 0x7F800000UL

typedef union {
    float value;
    uint32_t bits;
    unsigned char bytes[4];
} word;

static const float operating_point[QNNOBS_STATES] = QNNOBS_OPERATING_POINT;
static const float no_input[QNNOBS_INPUTS + 1] = {0};

/* By the exponent's bits: fast math lets a compiler drop any test on the number itself. */
static int is_finite(const float *value)
{
    word w;
    for (unsigned i = 0; i < sizeof w; i++) w.bytes[i] = ((const unsigned char *)value)[i];
    return (w.bits & EXPONENT) != EXPONENT;
}

static int count_finite(const float *values, int count)
{
    int found = 0;
    for (int i = 0; i < count; i++) found += is_finite(values + i);
    return found;
}

static void zero_unless_finite(float *u)
{
    for (int i = 0; i < QNNOBS_INPUTS; i++) {
        if (!is_finite(u + i)) u[i] = 0;
    }
}

static void copy(float *to, const float *from, int count)
{
    /* Volatile, or the compiler would call memcpy, which a bare board may lack. */
    for (int i = 0; i < count; i++) ((volatile float *)to)[i] = from[i];
}

/* CRC-16/CCITT-FALSE, a byte at a time and without a table. */
static uint16_t crc16(const uint8_t *bytes, uint16_t count)
{
    uint16_t crc = 0xFFFF;
    while (count--) {
        uint16_t mix = (uint8_t)((crc >> 8) ^ *bytes++);
        mix ^= mix >> 4;
        crc = (uint16_t)((crc << 8) ^ (mix << 12) ^ (mix << 5) ^ mix);
    }
    return crc;
}

static uint32_t get_u32(const uint8_t *at)
{
    return at[0] | (uint32_t)at[1] << 8 | (uint32_t)at[2] << 16 | (uint32_t)at[3] << 24;
}

static uint8_t *put_u32(uint8_t *at, uint32_t value)
{
    for (int i = 0; i < 4; i++, value >>= 8) *at++ = (uint8_t)value;
    return at;
}

static void get_floats(const uint8_t *at, float *values, int count)
{
    for (int i = 0; i < count; i++, at += 4) {
        word w;
        w.bits = get_u32(at);
        values[i] = w.value;
    }
}

static uint8_t *put_floats(uint8_t *at, const float *values, int count)
{
    for (int i = 0; i < count; i++) {
        word w;
        w.value = values[i];
        at = put_u32(at, w.bits);
    }
    return at;
}

/* Start a message two bytes in, leaving room for a delimiter and the first COBS code. */
static uint8_t *begin(uint8_t *frame, uint8_t kind, uint32_t sequence)
{
    frame[2] = kind;
    return put_u32(frame + 3, sequence);
}

/* What a device sends is under 254 bytes, so COBS just turns each zero into the way to the next. */
static void finish(uint8_t *frame, uint8_t *end)
{
    const uint16_t crc = crc16(frame + 2, (uint16_t)(end - frame - 2));
    uint8_t *code = frame + 1;
    *end++ = (uint8_t)crc;
    *end++ = (uint8_t)(crc >> 8);
    *end = frame[0] = 0;
    for (uint8_t *at = frame + 2; at <= end; at++) {
        if (*at == 0) {
            *code = (uint8_t)(at - code);
            code = at;
        }
    }
    qnnobs_send(frame, (uint16_t)(end - frame + 1));
}

/* Decode COBS in place. Returns the message's length without its CRC, or zero if it is damaged. */
static uint16_t decode(uint8_t *frame, uint16_t count)
{
    uint16_t in = 0, out = 0;
    while (in < count) {
        const uint8_t code = frame[in++];
        if ((uint16_t)(code - 1) > (uint16_t)(count - in)) return 0;
        for (uint8_t i = 1; i < code; i++) frame[out++] = frame[in++];
        if (code < 0xFF && in < count) frame[out++] = 0;
    }
    if (out < HEAD + CRC_SIZE) return 0;
    out -= CRC_SIZE;
    return crc16(frame, out) == (frame[out] | (uint16_t)frame[out + 1] << 8) ? out : 0;
}

static void forget_command(qnnobs_link *link)
{
    copy(link->command, no_input, QNNOBS_INPUTS);
    link->driven = 0;
}

static void forget_estimate(qnnobs_link *link)
{
    copy(link->estimate, operating_point, QNNOBS_STATES);
    link->stale = 1;
    link->informed = 0;
}

/* The estimate goes first, since the motor function may add feedback from it. motor_off goes last,
 * so that it has the last word. A motor that is off gets no zeros: its function may switch it on.
 */
static void cut_motor(qnnobs_link *link)
{
    float zero[QNNOBS_INPUTS + 1];
    const uint8_t was_live = link->live;
    link->live = 0;
    forget_command(link);
    forget_estimate(link);
    copy(zero, no_input, QNNOBS_INPUTS + 1);
    if (was_live) qnnobs_drive_motor(zero);
    if (link->motor_off) link->motor_off();
}

/* Until a host asks for a stream again, even where the board runs without one. */
static void stop(qnnobs_link *link)
{
    cut_motor(link);
    link->streaming = link->sampling = 0;
    link->stopped = 1;
}

static void start_sampling(qnnobs_link *link, uint32_t now_us)
{
    if (link->sampling) return;
    link->sampling = link->live = 1;
    link->stopped = 0;
    link->next_sample_us = now_us;
#if QNNOBS_HAS_OBSERVER
    link->started = 0;
#endif
}

static void on_hello(qnnobs_link *link, const uint8_t *body, uint32_t now_us)
{
    uint8_t frame[QNNOBS_FRAME_SIZE], *at = begin(frame, INFO, 0);
    *at++ = VERSION;
    *at++ = QNNOBS_INPUTS;
    *at++ = QNNOBS_OUTPUTS;
    *at++ = QNNOBS_HAS_OBSERVER ? QNNOBS_STATES : 0;
    at = put_u32(at, QNNOBS_PERIOD_US);
    for (int i = 0; i < 16; i++) {
#if QNNOBS_HAS_OBSERVER
        *at++ = (uint8_t)obs_POLICY_HASH[i];
#else
        *at++ = 0;
#endif
    }
    finish(frame, at);

    link->stepped = 0;
    if (body[0] != VERSION || !body[1]) {
        stop(link);
    } else if (!link->streaming) {
        link->sequence = 0;
        link->streaming = link->answered = 1;
        link->last_reply_us = now_us;
        start_sampling(link, now_us);
    }
}

/* By the clock as well as the number, which stands still while a sketch is too busy to poll. */
static int is_recent(const qnnobs_link *link, uint32_t sequence, uint32_t now_us)
{
    const uint32_t behind = link->sequence - sequence;
    if (behind > WATCHDOG_US / QNNOBS_PERIOD_US + 1) return 0;
    return (uint32_t)(now_us - link->next_sample_us + behind * QNNOBS_PERIOD_US) <= WATCHDOG_US;
}

static void on_reply(qnnobs_link *link, uint32_t sequence, const uint8_t *body, int size, uint32_t now_us)
{
    if (!is_recent(link, sequence, now_us)) return;
    link->answered = sequence == link->sequence - 1;
    link->last_reply_us = now_us;
    link->live = 1;
    forget_command(link);
    if (body[0]) {
        link->driven = 1;
        get_floats(body + 1, link->command, QNNOBS_INPUTS);
        zero_unless_finite(link->command);
    }
    if (size == 1 + 4 * (QNNOBS_INPUTS + QNNOBS_STATES)) {
        float x[QNNOBS_STATES];
        get_floats(body + 1 + 4 * QNNOBS_INPUTS, x, QNNOBS_STATES);
        if (count_finite(x, QNNOBS_STATES) == QNNOBS_STATES) {
            copy(link->estimate, x, QNNOBS_STATES);
            link->informed = link->answered;
            return;
        }
    }
    if (!QNNOBS_HAS_OBSERVER) forget_estimate(link);
}

static void on_silence(qnnobs_link *link)
{
    if (!link->run_without_host) {
        cut_motor(link);
    } else {
        forget_command(link);
        if (!QNNOBS_HAS_OBSERVER) forget_estimate(link);
    }
}

#if QNNOBS_HAS_OBSERVER
static void on_step(qnnobs_link *link, uint32_t sequence, const uint8_t *body)
{
    uint8_t frame[QNNOBS_FRAME_SIZE];
    if (!link->stopped) stop(link); /* these samples are not the rig's */
    /* A repeated step means that the answer was lost: send it again, but do not step again. */
    if (!link->stepped || sequence != link->last_step) {
        float signals[QNNOBS_INPUTS + QNNOBS_OUTPUTS];
        get_floats(body + 1, signals, QNNOBS_INPUTS + QNNOBS_OUTPUTS);
        if (body[0]) obs_reset(&link->observer);
        floats_step(&link->observer, signals, signals + QNNOBS_INPUTS, link->x_next);
        link->stepped = 1;
        link->last_step = sequence;
    }
    finish(frame, put_floats(begin(frame, ESTIMATE, sequence), link->x_next, QNNOBS_STATES));
}
#endif

static void handle(qnnobs_link *link, int size, uint32_t now_us)
{
    const uint8_t kind = link->frame[0], *body = link->frame + HEAD;
    const uint32_t sequence = get_u32(link->frame + 1);
    if (kind == HELLO && size >= 2) {
        on_hello(link, body, now_us);
    } else if (kind == REPLY && size >= 1 + 4 * QNNOBS_INPUTS && link->streaming) {
        on_reply(link, sequence, body, size, now_us);
    } else if (kind == STOP) {
        stop(link);
#if QNNOBS_HAS_OBSERVER
    } else if (kind == STEP && size == 1 + 4 * (QNNOBS_INPUTS + QNNOBS_OUTPUTS)) {
        on_step(link, sequence, body);
#endif
    }
}

static void drive(qnnobs_link *link, float *u)
{
    zero_unless_finite(u);
    if (link->live || !link->motor_off) qnnobs_drive_motor(u);
}

#if QNNOBS_HAS_OBSERVER
/* Correct the estimate with y, control with it, and predict with the u that was applied. */
static void use_sample(qnnobs_link *link, float *u, const float *y, uint32_t missed)
{
    if (!link->started || missed > WATCHDOG_US / QNNOBS_PERIOD_US) {
        floats_start(&link->observer, u, y);
        link->started = 1;
    } else {
        while (missed--) floats_predict(&link->observer, link->applied, link->x_next);
    }
    if (link->live) link->stale = !count_finite(y, QNNOBS_OUTPUTS);
    if (link->live && link->control) {
        float x[QNNOBS_STATES];
        floats_update(&link->observer, link->applied, y, x); /* the sensors felt the last input */
        link->control(x, u);
    }
    drive(link, u);
    for (int i = 0; i < QNNOBS_INPUTS; i++) {
        if (is_finite(u + i)) link->applied[i] = u[i];
    }
    floats_step(&link->observer, link->applied, y, link->x_next);
    if (link->live) copy(link->estimate, link->x_next, QNNOBS_STATES);
}
#else
static void use_sample(qnnobs_link *link, float *u, const float *y, uint32_t missed)
{
    link->stale = !link->informed || missed || !count_finite(y, QNNOBS_OUTPUTS);
    link->informed = 0;
    drive(link, u);
}
#endif

void qnnobs_init(qnnobs_link *link)
{
    /* Volatile, or the compiler would call memset, which a bare board may lack. */
    for (unsigned i = 0; i < sizeof *link; i++) ((volatile uint8_t *)link)[i] = 0;
    forget_estimate(link);
}

void qnnobs_receive(qnnobs_link *link, uint8_t byte, uint32_t now_us)
{
    if (byte != 0) {
        if (link->received < QNNOBS_FRAME_SIZE) link->frame[link->received] = byte;
        if (link->received <= QNNOBS_FRAME_SIZE) link->received++;
        return;
    }
    const uint16_t length = link->received <= QNNOBS_FRAME_SIZE ? decode(link->frame, link->received) : 0;
    link->received = 0;
    if (length) handle(link, length - HEAD, now_us);
}

void qnnobs_poll(qnnobs_link *link, uint32_t now_us)
{
    if (link->run_without_host && !link->stopped) start_sampling(link, now_us);
    if (!link->polled && !link->live) cut_motor(link); /* only now has the sketch set motor_off */
    link->polled = 1;
    if (link->live && now_us - link->last_reply_us > WATCHDOG_US) on_silence(link);

    const uint32_t late = now_us - link->next_sample_us;
    if (!link->sampling || late >= 0x80000000UL) return;
    /* Slots that were missed use up their numbers, so that the host counts them as lost. */
    const uint32_t missed = late < QNNOBS_PERIOD_US ? 0 : late / QNNOBS_PERIOD_US;
    link->sequence += missed;
    link->next_sample_us += (missed + 1) * QNNOBS_PERIOD_US;

    float u[QNNOBS_INPUTS + 1], y[QNNOBS_OUTPUTS];
    copy(u, link->command, QNNOBS_INPUTS + 1);
    qnnobs_read_sensors(y);
    use_sample(link, u, y, missed);
    if (!link->streaming) return;

    uint8_t frame[QNNOBS_FRAME_SIZE], *at = put_u32(begin(frame, SAMPLE, link->sequence++), now_us);
    *at++ = link->answered;
    link->answered = 0;
    finish(frame, put_floats(put_floats(at, u, QNNOBS_INPUTS), y, QNNOBS_OUTPUTS));
}
