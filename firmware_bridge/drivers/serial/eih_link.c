#include "eih_link.h"

#include <string.h>

#if EIH_MAX_USERS < 1 || EIH_MAX_USERS > 255
#error "EIH_MAX_USERS must be from 1 to 255"
#endif

enum { VERSION = 1, SCHEDULE = 0x01, RELEASE = 0x02, ACK = 0x81, STATUS = 0x82, CHANNEL = 0x83 };
enum { APPLIED, MALFORMED, TOO_MANY_USERS, OVER_THE_BAND, REFUSED };
enum { AT_SEQUENCE = 2, AT_LEASE = 6, AT_BAND = 10, AT_COUNT = 14, AT_USERS = 15 };
enum { USER_BYTES = 26, AT_CAP = 4, AT_SHARE = 8, AT_FALLBACK = 17 };
enum { CRC_BYTES = 4, SAMPLE_BYTES = 6, SAMPLES_A_FRAME = 16, STATUS_MS = 500 };

#define CRC_START UINT32_C(0xFFFFFFFF)
#define CRC_RESIDUE UINT32_C(0xDEBB20E3) /* what is left after any bytes and their own CRC */

static uint32_t crc_step(uint32_t crc, uint8_t byte)
{
    crc ^= byte;
    for (int bit = 0; bit < 8; bit++)
        crc = (crc >> 1) ^ ((crc & 1) ? UINT32_C(0xEDB88320) : 0);
    return crc;
}

uint32_t eih_crc32(const void *bytes, size_t count)
{
    uint32_t crc = CRC_START;
    for (size_t i = 0; i < count; i++)
        crc = crc_step(crc, ((const uint8_t *)bytes)[i]);
    return ~crc;
}

static uint32_t get32(const uint8_t *at)
{
    return at[0] | (uint32_t)at[1] << 8 | (uint32_t)at[2] << 16 | (uint32_t)at[3] << 24;
}

static void put(uint8_t *at, uint32_t value, size_t bytes)
{
    for (size_t i = 0; i < bytes; i++)
        at[i] = (uint8_t)(value >> 8 * i);
}

/* Our frames are under 254 bytes, so COBS only turns each zero into the distance to the next. */
static void send_frame(eih_link *link, uint8_t type, const uint8_t *payload, size_t size)
{
    uint8_t out[4 + 1 + SAMPLES_A_FRAME * SAMPLE_BYTES + CRC_BYTES + 1] = {0, 0, VERSION};
    size_t end = 4 + size + CRC_BYTES, next_zero = end;
    out[3] = type;
    memcpy(out + 4, payload, size);
    put(out + 4 + size, eih_crc32(out + 2, 2 + size), CRC_BYTES);
    for (size_t i = end - 1; i > 0; i--) {
        if (out[i] == 0) {
            out[i] = (uint8_t)(next_zero - i);
            next_zero = i;
        }
    }
    link->radio.write(link->radio.context, out, end + 1);
}

static void send_status(eih_link *link, uint32_t now_ms)
{
    uint8_t payload[5];
    put(payload, link->sequence, 4);
    payload[4] = link->fallen_back;
    link->status_at_ms = now_ms;
    send_frame(link, STATUS, payload, sizeof payload);
}

static const eih_share *find(const eih_share *shares, size_t count, uint32_t node)
{
    for (size_t i = 0; i < count; i++)
        if (shares[i].node == node)
            return &shares[i];
    return NULL;
}

static bool same(const eih_share *a, const eih_share *b)
{
    return a->bandwidth_hz == b->bandwidth_hz && a->access_bps == b->access_bps &&
           a->max_bandwidth_hz == b->max_bandwidth_hz && a->lend_rank == b->lend_rank;
}

/* Shrinks before it grows, so that the shares never add up to more than the band. */
static void put_in_force(eih_link *link, const eih_share *shares, uint8_t count)
{
    for (size_t i = 0; i < link->count; i++) {
        eih_share nothing = {link->shares[i].node, 0, 0, 0, 0};
        if (!find(shares, count, nothing.node))
            link->radio.set_share(link->radio.context, &nothing);
    }
    for (int growing = 0; growing <= 1; growing++) {
        for (size_t i = 0; i < count; i++) {
            const eih_share *old = find(link->shares, link->count, shares[i].node);
            int grows = shares[i].bandwidth_hz > (old ? old->bandwidth_hz : 0);
            if (grows == growing && !(old && same(old, &shares[i])))
                link->radio.set_share(link->radio.context, &shares[i]);
        }
    }
    memcpy(link->shares, shares, count * sizeof *shares);
    link->count = count;
}

/* Reads the frame's shares or its fallback shares, and says whether the radio can keep them. */
static uint8_t read_shares(const eih_link *link, size_t column, eih_share *shares, uint8_t *detail)
{
    uint32_t left_hz = get32(link->frame + AT_BAND);
    size_t count = link->frame[AT_COUNT];
    for (size_t i = 0; i < count; i++) {
        const uint8_t *user = link->frame + AT_USERS + i * USER_BYTES;
        eih_share share = {get32(user), get32(user + column), get32(user + column + 4),
                           get32(user + AT_CAP), user[column + 8]};
        if (find(shares, i, share.node))
            return MALFORMED;
        if (share.bandwidth_hz > left_hz)
            return OVER_THE_BAND;
        left_hz -= share.bandwidth_hz;
        shares[i] = share;
    }
    if (link->radio.check)
        *detail = link->radio.check(link->radio.context, shares, count);
    return *detail ? REFUSED : APPLIED;
}

static uint8_t take_schedule(eih_link *link, uint32_t size, uint32_t now_ms, uint8_t *detail)
{
    eih_share shares[EIH_MAX_USERS] = {{0, 0, 0, 0, 0}};
    uint32_t sequence = get32(link->frame + AT_SEQUENCE);
    uint8_t count = link->frame[AT_COUNT], result;
    if (size != AT_USERS + (uint32_t)count * USER_BYTES || sequence == 0)
        return MALFORMED;
    if (size > sizeof link->frame) {
        *detail = EIH_MAX_USERS;
        return TOO_MANY_USERS;
    }
    if (sequence == link->sequence) /* our ack was lost; a repeat does not renew the lease */
        return APPLIED;
    if ((result = read_shares(link, AT_FALLBACK, shares, detail)) != APPLIED)
        return result;
    if ((result = read_shares(link, AT_SHARE, shares, detail)) != APPLIED)
        return result;

    for (size_t i = 0; i < count; i++) {
        const uint8_t *later = link->frame + AT_USERS + i * USER_BYTES + AT_FALLBACK;
        link->fallback[i] = shares[i];
        link->fallback[i].bandwidth_hz = get32(later);
        link->fallback[i].access_bps = get32(later + 4);
        link->fallback[i].lend_rank = later[8];
    }
    link->sequence = sequence;
    link->leased_at_ms = now_ms;
    link->lease_ms = get32(link->frame + AT_LEASE);
    link->fallen_back = link->lease_ms == 0;
    put_in_force(link, link->fallen_back ? link->fallback : shares, count);
    return APPLIED;
}

static void release(eih_link *link)
{
    bool held = link->sequence != 0;
    link->sequence = 0;
    link->count = 0;
    link->fallen_back = false;
    if (held && link->radio.release)
        link->radio.release(link->radio.context);
}

static void take_frame(eih_link *link, uint32_t now_ms)
{
    uint8_t ack[6] = {0};
    uint32_t size = link->length - CRC_BYTES;
    uint8_t type = link->frame[1];
    /* Dropping our own types keeps a line that echoes from acking its acks for ever. */
    if (link->block_left || link->length < AT_LEASE + CRC_BYTES || link->crc != CRC_RESIDUE ||
        link->frame[0] != VERSION || type >= ACK) {
        link->bad_frames++;
        return;
    }
    if (type == SCHEDULE)
        ack[4] = take_schedule(link, size, now_ms, &ack[5]);
    else if (type == RELEASE && size == AT_LEASE)
        release(link);
    else
        ack[4] = MALFORMED;
    memcpy(ack, link->frame + AT_SEQUENCE, 4);
    send_frame(link, ACK, ack, sizeof ack);
}

/* A frame too long to keep is still counted and checked, so that its ack can say why. */
static void append(eih_link *link, uint8_t byte)
{
    if (link->length < sizeof link->frame)
        link->frame[link->length] = byte;
    if (link->length < UINT32_MAX)
        link->length++;
    link->crc = crc_step(link->crc, byte);
}

void eih_init(eih_link *link, const eih_radio *radio, uint32_t now_ms)
{
    eih_radio kept = *radio;
    memset(link, 0, sizeof *link);
    link->radio = kept;
    link->crc = CRC_START;
    send_status(link, now_ms);
}

void eih_receive(eih_link *link, const uint8_t *bytes, size_t count, uint32_t now_ms)
{
    for (size_t i = 0; i < count; i++) {
        if (bytes[i] == 0) {
            if (link->length || link->block_left)
                take_frame(link, now_ms);
            link->length = 0;
            link->crc = CRC_START;
            link->block_left = 0;
            link->zero_due = false;
        } else if (link->block_left) {
            append(link, bytes[i]);
            link->block_left--;
        } else {
            if (link->zero_due)
                append(link, 0);
            link->block_left = (uint8_t)(bytes[i] - 1);
            link->zero_due = bytes[i] != 0xFF;
        }
    }
}

void eih_tick(eih_link *link, uint32_t now_ms)
{
    if (link->sequence && !link->fallen_back && now_ms - link->leased_at_ms >= link->lease_ms) {
        link->fallen_back = true;
        put_in_force(link, link->fallback, link->count);
    }
    if (now_ms - link->status_at_ms >= STATUS_MS)
        send_status(link, now_ms);
}

void eih_report(eih_link *link, eih_kind kind, const eih_sample *samples, size_t count)
{
    uint8_t payload[1 + SAMPLES_A_FRAME * SAMPLE_BYTES];
    size_t size = 1;
    payload[0] = (uint8_t)kind;
    for (size_t i = 0; i < count; i++) {
        put(payload + size, samples[i].node, 4);
        put(payload + size + 4, (uint16_t)samples[i].hundredths, 2);
        size += SAMPLE_BYTES;
        if (size == sizeof payload || i + 1 == count) {
            send_frame(link, CHANNEL, payload, size);
            size = 1;
        }
    }
}
