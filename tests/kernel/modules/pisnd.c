// SPDX-License-Identifier: MIT OR GPL-2.0
/*
 * A stereo 48 kHz capture card that plays the tape /proc/pisnd into its line input.
 *
 * For a guest with one processor. It cannot be unloaded.
 */
#include <linux/hrtimer.h>
#include <linux/module.h>
#include <linux/platform_device.h>
#include <sound/control.h>
#include <sound/core.h>
#include <sound/pcm.h>
#include <sound/tlv.h>

#include "tape.h"

static char *name = "USB Audio CODEC";
module_param(name, charp, 0444);
MODULE_PARM_DESC(name, "The card's name");

static bool wm8731;
module_param(wm8731, bool, 0444);
MODULE_PARM_DESC(wm8731, "Have that codec's mixer, muted and set to the microphone; else be a USB card");

#define RATE_HZ 48000
#define CHANNELS 2

/* The mixer */

enum { INPUT_MUX, LINE_SWITCH, HIGH_PASS_SWITCH, VOLUME, CONTROLS };
enum { LINE_IN, MIC };

/* The volume runs from -34.5 dB in steps of 1.5 dB, and starts at 0 dB. It does not scale the tape. */
#define TOP_VOLUME 31
static const DECLARE_TLV_DB_SCALE(volume_scale, -3450, 150, 0);

static unsigned int mixer[CONTROLS] = { [INPUT_MUX] = MIC, [HIGH_PASS_SWITCH] = true, [VOLUME] = 23 };

static int volume_info(struct snd_kcontrol *control, struct snd_ctl_elem_info *info)
{
	info->type = SNDRV_CTL_ELEM_TYPE_INTEGER;
	info->count = 1;
	info->value.integer.max = TOP_VOLUME;
	return 0;
}

static int input_info(struct snd_kcontrol *control, struct snd_ctl_elem_info *info)
{
	static const char *const inputs[] = { [LINE_IN] = "Line In", [MIC] = "Mic" };

	return snd_ctl_enum_info(info, 1, ARRAY_SIZE(inputs), inputs);
}

/* On a little-endian machine a switch's value and a choice's item share their first bytes. */
static int control_get(struct snd_kcontrol *control, struct snd_ctl_elem_value *value)
{
	value->value.integer.value[0] = mixer[control->private_value];
	return 0;
}

static int control_put(struct snd_kcontrol *control, struct snd_ctl_elem_value *value)
{
	unsigned int before = mixer[control->private_value];
	unsigned int most = control->private_value == VOLUME ? TOP_VOLUME : 1;

	mixer[control->private_value] = min(value->value.enumerated.item[0], most);
	return mixer[control->private_value] != before;
}

#define CONTROL(number, title, describe, ...) {					\
	.iface = SNDRV_CTL_ELEM_IFACE_MIXER, .name = title, .private_value = number,	\
	.info = describe, .get = control_get, .put = control_put, __VA_ARGS__		\
}

static const struct snd_kcontrol_new controls[CONTROLS] = {
	CONTROL(INPUT_MUX, "Input Mux", input_info),
	CONTROL(LINE_SWITCH, "Line Capture Switch", snd_ctl_boolean_mono_info),
	CONTROL(HIGH_PASS_SWITCH, "ADC High Pass Filter Switch", snd_ctl_boolean_mono_info),
	CONTROL(VOLUME, "Capture Volume", volume_info, .tlv.p = volume_scale,
		.access = SNDRV_CTL_ELEM_ACCESS_READWRITE | SNDRV_CTL_ELEM_ACCESS_TLV_READ),
};

/* The stream */

static const struct snd_pcm_hardware hardware = {
	/* BATCH: as over USB, the position moves a period at a time. */
	.info = SNDRV_PCM_INFO_MMAP | SNDRV_PCM_INFO_MMAP_VALID | SNDRV_PCM_INFO_INTERLEAVED |
		SNDRV_PCM_INFO_BATCH,
	.formats = SNDRV_PCM_FMTBIT_S16_LE,
	.rates = SNDRV_PCM_RATE_48000,
	.rate_min = RATE_HZ,
	.rate_max = RATE_HZ,
	.channels_min = CHANNELS,
	.channels_max = CHANNELS,
	.buffer_bytes_max = 1 << 19,
	.period_bytes_min = RATE_HZ / 1000 * CHANNELS * sizeof(s16),
	.period_bytes_max = 1 << 17,
	.periods_min = 2,
	.periods_max = 1024,
};

static struct tape tape;
static struct snd_pcm_substream *stream;
static struct hrtimer period_timer;
static bool running;
static u64 started_ns, captured; /* frames since then */

static u64 next_period_ns(void)
{
	return started_ns + (captured + stream->runtime->period_size) * NSEC_PER_SEC / RATE_HZ;
}

static enum hrtimer_restart end_period(struct hrtimer *timer)
{
	bool heard = !wm8731 || (mixer[INPUT_MUX] == LINE_IN && mixer[LINE_SWITCH]);
	s64 first = tape_frame_at(&tape, started_ns);
	struct snd_pcm_runtime *runtime;
	int i, channel;

	if (!running)
		return HRTIMER_NORESTART;
	runtime = stream->runtime;
	for (i = 0; i < runtime->period_size; i++, captured++) {
		s16 *frame = (s16 *)runtime->dma_area + captured % runtime->buffer_size * CHANNELS;

		for (channel = 0; channel < CHANNELS; channel++)
			frame[channel] = heard ? tape_sample(&tape, first + captured, channel) : 0;
	}
	hrtimer_set_expires(timer, next_period_ns());
	snd_pcm_period_elapsed(stream); /* stops the stream on an overrun */
	return running ? HRTIMER_RESTART : HRTIMER_NORESTART;
}

static int pcm_open(struct snd_pcm_substream *opened)
{
	stream = opened;
	stream->runtime->hw = hardware;
	return 0;
}

static int pcm_halt(struct snd_pcm_substream *unused)
{
	running = false;
	hrtimer_cancel(&period_timer);
	captured = 0;
	return 0;
}

static int pcm_trigger(struct snd_pcm_substream *unused, int command)
{
	running = command == SNDRV_PCM_TRIGGER_START;
	if (running) {
		started_ns = ktime_get_ns();
		hrtimer_start(&period_timer, next_period_ns(), HRTIMER_MODE_ABS);
	}
	return 0;
}

static snd_pcm_uframes_t pcm_pointer(struct snd_pcm_substream *unused)
{
	return captured % stream->runtime->buffer_size;
}

static const struct snd_pcm_ops pcm_ops = {
	.open = pcm_open,
	.close = pcm_halt,
	.prepare = pcm_halt,
	.sync_stop = pcm_halt,
	.trigger = pcm_trigger,
	.pointer = pcm_pointer,
};

static int __init pisnd_init(void)
{
	struct platform_device *device = platform_device_register_simple("pisnd", -1, NULL, 0);
	const char *pcm_name = wm8731 ? "AudioInjector audio wm8731-hifi-0" : "USB Audio";
	struct snd_card *card;
	struct snd_pcm *pcm;
	int i, error;

	error = PTR_ERR_OR_ZERO(device) ?: tape_create(&tape, "pisnd", RATE_HZ, CHANNELS) ?:
		snd_card_new(&device->dev, -1, NULL, THIS_MODULE, 0, &card) ?:
		snd_pcm_new(card, pcm_name, 0, 0, 1, &pcm);
	for (i = 0; !error && wm8731 && i < CONTROLS; i++)
		error = snd_ctl_add(card, snd_ctl_new1(&controls[i], NULL));
	if (error)
		return error;
	strscpy(card->driver, "pisnd", sizeof(card->driver));
	strscpy(card->shortname, name, sizeof(card->shortname));
	strscpy(card->longname, name, sizeof(card->longname));
	strscpy(pcm->name, pcm_name, sizeof(pcm->name));
	snd_pcm_set_ops(pcm, SNDRV_PCM_STREAM_CAPTURE, &pcm_ops);
	snd_pcm_set_managed_buffer_all(pcm, SNDRV_DMA_TYPE_VMALLOC, NULL, 0, 0);
	hrtimer_init(&period_timer, CLOCK_MONOTONIC, HRTIMER_MODE_ABS);
	period_timer.function = end_period;
	return snd_card_register(card);
}
module_init(pisnd_init);

MODULE_DESCRIPTION("An emulated capture card that plays a recording");
MODULE_LICENSE("Dual MIT/GPL");
