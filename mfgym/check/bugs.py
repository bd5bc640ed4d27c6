"""Each diagnosis: the bug that its fingerprint is consistent with, and where to look for it."""

from typing import NamedTuple


class Bug(NamedTuple):
    what: str
    where: str  # in words that follow "Look at"


BUGS = {
    "normaliser_left_out": Bug(
        "observations are normalised in training, and not in the policy that is returned",
        "what the trainer returns. It must apply the training's mean and variance, frozen. For "
        "Stable-Baselines3, return the model itself, with its VecNormalize env still open",
    ),
    "actions_not_scaled": Bug(
        "actions are scaled to the action box in training, and not in the policy that is returned",
        "the path from the network's output to env.step, and give the returned policy the same",
    ),
    "assumes_unit_box": Bug(
        "actions are kept within -1 and 1, whatever the action box is",
        "each clip, clamp and tanh on an action. Take the bounds from the env's action space",
    ),
    "reward_one_step_early": Bug(
        "an action is stored with the reward of the step after it",
        "the index under which the buffer stores a reward, and the one by which returns read it",
    ),
    "rewards_in_other_order": Bug(
        "rewards are in another order than observations and actions",
        "each reshape, transpose or stack between (envs, agents) and a flat batch, and any order "
        "of agents that comes from a dict or a set",
    ),
    "first_agents_reward": Bug(
        "every agent is trained on the first agent's reward",
        "how rewards are read from the env. They differ here. If a team needs one, take their mean",
    ),
    "first_agents_observation": Bug(
        "every agent is trained on the first agent's observation",
        "the loop or the index that gathers observations by agent, in acting and in the buffer",
    ),
    "observations_in_other_order": Bug(
        "agents are trained on each other's observations",
        "the order in which observations are stacked, beside that of the actions",
    ),
    "bootstraps_after_termination": Bug(
        "the final observation's value is added after a termination",
        "the mask in the value target. It must be 0 where the env says terminated",
    ),
    "ignores_episode_ends": Bug(
        "returns run on into the next episode",
        "whether the done flags reach the value target at all, and in which shape and dtype",
    ),
    "done_one_step_early": Bug(
        "an episode's end is applied one step too early",
        "the index of the done flag in the value target. A flag from env.step ends that step, and "
        "one that marks an episode's start ends the step before",
    ),
    "done_one_step_late": Bug(
        "an episode's end is applied one step too late",
        "the index of the done flag in the value target. One that is stored before env.step "
        "belongs to the step before",
    ),
    "learns_from_autoreset_step": Bug(
        "the step in which a Gymnasium vector env only resets is trained on",
        "the step after an episode's end, whose action is ignored. Leave it out of the loss, or "
        'use autoreset_mode="SameStep"',
    ),
    "wrong_discount": Bug(
        "the discount in use is not the one that was given",
        "the way from gamma to the value target: a default that wins, gamma applied twice, or "
        "gamma and lambda swapped. If the reading is far too low, check that the critic learns, "
        "and that any target network is updated",
    ),
    "time_limit_as_termination": Bug(
        "a time limit is treated as a termination",
        "where terminated and truncated are joined into one flag. At a truncation, add gamma times "
        "the value of the final observation",
    ),
    "bootstraps_from_reset": Bug(
        "at a time limit, the value is taken from the next episode's first observation",
        "the next observation of a truncated step: it must be the one from before the reset. An "
        "env that resets itself puts that in its info, as terminal_observation, final_obs or "
        "final_rows",
    ),
    "returns_cross_episodes": Bug(
        "the sum of later rewards or advantages runs on past an episode's end",
        "the recursion of GAE or of the returns. It needs the done mask too, beside the one on the "
        "next value",
    ),
    "memory_not_cleared": Bug(
        "a recurrent state or a stack of frames is carried from one episode into the next",
        "the reset of that memory, both where actions are chosen and where the loss is computed",
    ),
}
